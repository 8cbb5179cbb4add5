"""Segments under HLS's METHOD=AES-128: the whole file in CBC mode, padded as in PKCS #7."""

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from steadycast.formats.ts.packets import TsError

_BLOCK_BYTES = 16


def decrypt(data: bytes, key: bytes, iv: bytes) -> bytes:
    """Raises TsError, whose message never holds the key. About one wrong key in 256 gives noise instead."""
    for name, value in (("key", key), ("IV", iv)):
        if len(value) != _BLOCK_BYTES:
            raise TsError(f"the AES-128 {name} has {len(value)} bytes, not {_BLOCK_BYTES}")
    if not data or len(data) % _BLOCK_BYTES:
        raise TsError(f"its {len(data)} bytes are not whole blocks of AES-128")
    cipher, padding = Cipher(algorithms.AES(key), modes.CBC(iv)).decryptor(), PKCS7(128).unpadder()
    try:
        return padding.update(cipher.update(data) + cipher.finalize()) + padding.finalize()
    except ValueError as error:
        raise TsError("it does not decrypt with this key: its padding is wrong") from error
