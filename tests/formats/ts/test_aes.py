import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.formats.ts.aes import decrypt
from steadycast.formats.ts.packets import TsError
from steadycast.testbed.hls_packaging import encrypt

KEY, IV = bytes.fromhex("2b7e151628aed2a6abf7158809cf4f3c"), bytes(range(16))
# From `openssl enc -aes-128-cbc`.
SECRET = bytes.fromhex("179d07f82267e26c85fa62a56b1dc566e33dc840cf99dd2603031a5d60165fca")


def test_it_opens_what_openssl_wrote():
    assert decrypt(SECRET, KEY, IV) == b"a transport stream"


@given(st.binary(max_size=400))
def test_any_length_comes_back(data):
    assert decrypt(encrypt(data, KEY, IV), KEY, IV) == data


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ((SECRET, KEY + b"\n", IV), "key has 17 bytes"),
        ((SECRET, KEY, b""), "IV has 0 bytes"),
        ((SECRET[:-1], KEY, IV), "31 bytes are not whole blocks"),
        ((b"", KEY, IV), "0 bytes are not whole blocks"),
        ((SECRET, IV, IV), "does not decrypt with this key"),
    ],
)
def test_an_error_names_its_cause(given, cause):
    with pytest.raises(TsError, match=cause):
        decrypt(*given)
