"""What players report."""

from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.formats.cmcd import Cmcd, parse_cmcd, split_query


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('bl=21300,bs,mtp=25400,sid="6e2f",su', Cmcd(21.3, 25_400_000, True, True, "6e2f")),
        ("bl=(9000;a 27700;v),mtp=(300;v),v=2", Cmcd(27.7, 300_000)),
        ("bl=(4000),su=?0,bs=?1", Cmcd(4.0, starved=True)),
        ("bl=(9000;a)", Cmcd()),
        ('nor="a,bl=1,b",bl=500', Cmcd(0.5)),
        (r'sid="a\"b,c\\",bl=0', Cmcd(0.0, session_id='a"b,c\\')),
        ("bl=fast,mtp=800", Cmcd(throughput_bps=800_000)),
        ("bl=@999999999999999,mtp=(1.5 ", Cmcd()),
        ("bl=1500.0", Cmcd(1.5)),
        ("bl=-5,mtp=0", Cmcd()),
        ("bl=999999999999,mtp=é,bl2=5", Cmcd()),
        ('cid="' + "x" * 5000 + '",bl=100', Cmcd()),
    ],
)
def test_a_report_is_read_and_a_bad_member_costs_only_itself(text, said):
    assert parse_cmcd(text) == said


_PRINTABLE = st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=30)


@given(st.integers(0, 10**6), st.integers(1, 10**6), st.booleans(), _PRINTABLE, _PRINTABLE, st.randoms())
def test_a_well_formed_report_comes_back_in_any_order_and_leaves_the_query_as_it_was(
    buffer_ms, kbps, listed, session, other, random
):
    def string(text):
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'

    buffer = f"(7;a {buffer_ms};v)" if listed else buffer_ms
    members = [
        f"bl={buffer}",
        f"mtp={kbps}",
        f"sid={string(session)}",
        f"com.example-x={string(other)}",
        "su",
    ]
    random.shuffle(members)
    left, text = split_query(f"a=%2f+b&CMCD={quote(','.join(members), safe='')}&&sig")
    assert left == "a=%2f+b&&sig"
    assert parse_cmcd(text) == Cmcd(buffer_ms / 1000, kbps * 1000, False, True, session)


@given(
    st.lists(
        st.sampled_from(["bl", "mtp", "sid", "bs", *'=,;()"\\ ?:@%-.', "v", "1", "9" * 14])
        | st.text(max_size=2)
    )
)
def test_any_text_gives_values_within_bounds(pieces):
    for start in ("", "bl=", "mtp=(", "sid="):
        said = parse_cmcd(start + "".join(pieces))
        assert said.buffer_s is None or 0 <= said.buffer_s <= 86400
        assert said.throughput_bps is None or 0 < said.throughput_bps <= 1e11
        assert len(said.session_id) <= 64
