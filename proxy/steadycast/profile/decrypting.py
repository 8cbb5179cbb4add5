"""Decrypts `cenc` and `cbcs` segments in this process, since ffmpeg takes a key only on its command line.

Nothing moves: samples are decrypted where they lie, and the boxes of encryption are renamed to `free`.
"""

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.boxes import boxes, need
from steadycast.formats.mp4.protection import Protection, SampleCipher, is_key_group, is_piff_senc
from steadycast.formats.mp4.sample_table import ENCRYPTION_BOXES, read_samples
from steadycast.formats.mp4.track import codec_at, read_track, sample_entries
from steadycast.profile.keys import Keys

_BLOCK_BYTES = 16


def decrypt(init: bytes, media: bytes, file_offset: int, keys: Keys) -> tuple[bytes, bytes]:
    """`file_offset` is where the media segment stands in its file."""
    track, clear = read_track(init), bytearray(media)
    for moof in (box for box in boxes(media) if box.kind == b"moof"):
        data = media[moof.start : moof.end]
        samples = read_samples(data, track, file_offset + moof.start)
        at = moof.start + samples.data_start
        if at < 0 or at + sum(samples.sizes) > len(media):
            raise Mp4Error("a fragment's samples lie outside the segment")
        for size, protection, cipher in zip(
            samples.sizes, samples.protections, samples.ciphers, strict=False
        ):
            if protection.protected:
                _decrypt_sample(memoryview(clear)[at : at + size], protection, cipher, keys)
            at += size
        for box in samples.inside:
            if box.kind in ENCRYPTION_BOXES or is_key_group(data, box) or is_piff_senc(data, box):
                _rename(clear, moof.start + box.start, b"free")
    return _clear_init(init), bytes(clear)


def _clear_init(init: bytes) -> bytes:
    clear = bytearray(init)
    for entry in sample_entries(init):
        if entry.kind == b"encv":
            at = codec_at(init, entry)
            _rename(clear, entry.start, init[at : at + 4])
            _rename(clear, need(init, entry, b"sinf").start, b"free")
    return bytes(clear)


def _rename(data: bytearray, box_start: int, kind: bytes) -> None:
    data[box_start + 4 : box_start + 8] = kind


def _decrypt_sample(sample: memoryview, protection: Protection, cipher: SampleCipher, keys: Keys) -> None:
    if protection.oddity:
        raise Mp4Error(protection.oddity)
    aes = algorithms.AES(keys.key(protection.key_id))
    iv = (cipher.iv or protection.constant_iv).ljust(_BLOCK_BYTES, b"\0")
    spans = cipher.spans or [(0, len(sample))]
    if sum(map(sum, spans)) != len(sample):
        raise Mp4Error("a sample's subsamples do not add up to its size")
    # In cenc the counter runs on through the subsamples. In cbcs each starts from the IV again.
    counter, at = Cipher(aes, modes.CTR(iv)).decryptor(), 0
    for clear_bytes, encrypted_bytes in spans:
        part = sample[at + clear_bytes : (at := at + clear_bytes + encrypted_bytes)]
        if protection.scheme == "cenc":
            part[:] = counter.update(part)
            continue
        chain = Cipher(aes, modes.CBC(iv)).decryptor()
        for blocks in _patterned(part, protection.pattern):
            blocks[:] = chain.update(blocks)


def _patterned(part: memoryview, pattern: int) -> list[memoryview]:
    """The runs of whole blocks that are encrypted."""
    whole = part[: len(part) - len(part) % _BLOCK_BYTES]
    crypt_bytes, skip_bytes = (blocks * _BLOCK_BYTES for blocks in divmod(pattern, 16))
    if not skip_bytes:
        return [whole]
    return [whole[at : at + crypt_bytes] for at in range(0, len(whole), crypt_bytes + skip_bytes)]
