import pytest

from steadycast.address import Address
from steadycast.errors import SteadycastError


@pytest.mark.parametrize(
    ("text", "address", "url"),
    [
        ("localhost:80", ("localhost", 80), "http://localhost:80"),
        (":8080", ("0.0.0.0", 8080), "http://127.0.0.1:8080"),
        ("[::]:0", ("::", 0), "http://[::1]:0"),
    ],
)
def test_an_address_is_read_and_can_be_reached(text, address, url):
    assert (Address.parse(text), Address.parse(text).url) == (address, url)


@pytest.mark.parametrize("text", ["8080", "a:65536", "::1:80", "a:\u0668", "a b:80", "http://a:80"])
def test_a_bad_address_is_refused_with_its_options_name(text):
    with pytest.raises(SteadycastError, match=r"^--page: must be HOST:PORT"):
        Address.parse(text, "--page")
