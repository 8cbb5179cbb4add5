import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.errors import SteadycastError
from steadycast.replay import Trace, read_trace, read_traces
from steadycast.replay.sheet import decode
from steadycast.replay.traces import FORMATS, parse_trace
from tests import needs

CSV = "time_s,throughput_kbps\n0,1200.5\n2,0\n3,800.25\n"
BARE = "0.0\t9.5\n0.5\t1.25\n2.0\t0\n3.0\t2.5\n"


def steps(trace):
    return [(round(d, 6), round(r, 3)) for d, r in zip(trace.durations_s, trace.rates_bps, strict=True)]


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        (CSV, "csv", [(2, 1200500), (1, 0), (1, 800250)]),
        (BARE, "pensieve", [(0.5, 1.25e6), (1.5, 0), (1, 2.5e6)]),
        ("0.5 3\n1.5 4\n", "pensieve", [(0.5, 3e6), (1, 4e6)]),
        ("1700000000 3\n1700000002 4\n", "pensieve", [(2, 4e6)]),
        ("duration_ms,bandwidth_kbps\n500,10\n1500,20\n", "csv", [(0.5, 1e4), (1.5, 2e4)]),
        ("Rate (MB/s),Time (ms)\n1,0\n2,500\n", "csv", [(0.5, 8e6), (0.5, 16e6)]),
        ("# time_s kbps\n0 10\n2 20\n", "csv", [(2, 1e4), (2, 2e4)]),
        ("Bus ride, in kbit/s\n0\t10\n2\t20\n", "pensieve", [(2, 2e4)]),
        ("timeMs,rateMbps\n0,1\n250,2\n", "csv", [(0.25, 1e6), (0.25, 2e6)]),
        ("t,up_kbps,down_kbps\n0,1,2\n1,3,4\n", "csv", [(1, 2e3), (1, 4e3)]),
        ("time,Mbps\n2024-12-31 23:59:58,1\n2025-01-01T00:00:00Z,2\n", "csv", [(2, 1e6), (1, 2e6)]),
        ('[{"duration_ms": 250, "bandwidth_kbps": 8, "latency_ms": 20}]', "sabre", [(0.25, 8e3)]),
        ("1 10 59.8 10.7 1000 500\n2 1010 NOFIX NOFIX 500 1000\n", "riiser", [(0.5, 16e3), (1, 4e3)]),
        ("0\n50\n50\n300\n", "mahimahi", [(0.1, 360e3), (0.1, 0), (0.1, 120e3)]),
        (
            "15 800\n515 800\n915 1600\n1215 1600\n",
            "oboe",
            [(0.5, 8e5), (0.1, 9e5), (0.1, 11e5), (0.1, 13e5), (0.1, 15e5), (0.3, 16e5)],
        ),
        (
            "Timestamp,Speed,DL_bitrate,UL_bitrate,State\n2019.12.14_10.16.30,0,10,1,D\n"
            "2019.12.14_10.16.30,0,30,1,D\n2019.12.14_10.16.31,0,0,0,I\n2019.12.14_10.16.32,0,50,-,D\n",
            "ucc",
            [(2, 2e4), (1, 5e4)],
        ),
    ],
)
def test_each_format_is_told_from_its_content(text, name, expected):
    trace = parse_trace(text, "t")
    assert (trace.format, steps(trace)) == (name, expected)
    assert trace.notes


def semicolons(text):
    return text.replace(",", ";").replace("\t", ";").replace(".", ",")


@pytest.mark.parametrize("clean", [CSV, BARE], ids=["csv", "bare"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: ("Mesure à Liège\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: semicolons(text).encode(),
        lambda text: semicolons(text).replace(";", " ").encode(),
        lambda text: ("sep=;\nTime and throughput;\n;\n" + semicolons(text) + ";\n").encode(),
        lambda text: ("Drive test, 3 May 2024\n\n" + text.replace("\n", "\n\n")).encode(),
        lambda text: ("# made by hand\n" + text.upper().rstrip()).encode(),
        lambda text: "".join(f'"{row}"\n'.replace(";", '","') for row in semicolons(text).split()).encode(),
        lambda text: "".join(f";{row};;\n" for row in semicolons(text).split()).encode(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, clean, save):
    (tmp_path / "t").write_bytes(save(clean))
    assert steps(read_trace(tmp_path / "t")) == steps(parse_trace(clean, "t"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n15.5 1\n\n12.0 1\n", r"t line 4: time runs backwards \(12.0 after 15.5\)"),
        ("time_s,kbps\n5,1\n4,1\n", "line 3: time runs backwards"),
        ("0 0\n1 0\n2 0\n", "every rate is zero"),
        ("0 1\n1 -2\n", "line 2: the rate is negative"),
        ("0 1\n1 fast\n2 1\n", "line 2: the rate is not a number: 'fast'"),
        ("#DIV/0!\t1\n1\t2\n2\t2\n", "line 1: the time is not a number"),
        ("0 1\n1 inf\n", "line 2: the rate is not a number"),
        ("0 1\n1\n2 1\n", "line 2: the rate is missing"),
        ("0 1500\n1 2500\n", "unit is ambiguous.*--unit"),
        ("time,bandwidth\n0,3\n1,4\n", "unit is ambiguous.*'bandwidth'"),
        ("time,MB/S\n0,3\n1,4\n", "unit is ambiguous.*'MB/S'"),
        ("time,kbps\n0,3\n1000,4\n", "time unit is ambiguous"),
        ("time_s\tkbps\n0\t1,234\n1\t2,345\n", "line 2: the comma in 1,234"),
        ("time_s,kbps\n0,1,5\n1,2,5\n", "names 2 columns, but rows have 3"),
        ("time_s,a_kbps,b_kbps\n0,1,2\n", "could each be the rate"),
        ("3.5\n2.5\n", "single column"),
        ("0 1\n", "covers no time"),
        ("time_s,kbps\n", "no row under this header"),
        (" \n", "empty"),
        ("<html>\n<p>Not found</p>\n", "not a bandwidth trace"),
        ('[{"duration_ms": 5}]', "entry 1: bandwidth_kbps is missing"),
        ('[{"duration_ms": 5,\n', "line 2: it is not valid JSON"),
    ],
)
def test_a_bad_trace_gets_its_line_or_cause(text, message):
    with pytest.raises(SteadycastError, match=message):
        parse_trace(text, "t")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s\n0\n1\n2\n", "line 1: .*'time_s'.*the rate column is missing"),
        ("# time_s\n0\n1\n2\n", "the rate column is missing"),
        ("Time (s)\n0\n1\n2\n", "the rate column is missing"),
        ("Drive 7\ntimestamp,\n0,\n1,\n2,\n", "line 2: .*the rate column is missing"),
        ("time_s,rate\n0,\n1,\n2,\n", "2 columns, but rows have 1"),
        ("time_s,kbps\n0\n1\n2\n", "2 columns, but rows have 1"),
        ("throughput\n1\n2\n3\n", "the time column is missing"),
        ("kbps\n1\n2\n3\n", "the time column is missing"),
        ("rtt\n1\n2\n3\n", "the time and rate columns are missing"),
        ("time_s rtt_ms\n0 20\n1 30\n", "the rate column is missing"),
        ("time_s,value\n15,800\n515,800\n915,1600\n1215,1600\n", "the rate column is missing"),
        ("kbps,loss\n1,2\n3,4\n", "the time column is missing"),
        ("id,time_s,lat,lon,rsrp,rtt\n1,10,59.8,10.7,100,50\n2,20,59.8,10.7,50,99\n", "the rate column is"),
    ],
)
def test_a_header_is_never_overruled_by_a_guess_from_the_numbers(text, message):
    with pytest.raises(SteadycastError, match=message):
        parse_trace(text, "t")


def test_a_headers_time_unit_holds_in_every_format():
    assert steps(parse_trace("time_ms,value\n0,1\n50,2\n", "t", unit="kbps")) == [(0.05, 2e3)]
    assert steps(parse_trace("time_ms,up_kbps\n0,1\n50,2\n", "t")) == [(0.05, 2e3)]
    assert parse_trace("time_s\n1\n2\n", "t", format="mahimahi").duration_s == pytest.approx(2)
    assert steps(parse_trace("time_h,kbps\n0,1\n1,2\n", "t")) == [(3600, 1e3), (3600, 2e3)]
    assert steps(parse_trace(decode("time (µs),kbps\n0,1\n5000,2\n".encode(), "t"), "t"))[0] == (0.005, 1e3)
    for title in ("Verizon LTE, driving", 'Report\n""'):
        assert parse_trace(f"{title}\n0\n50\n300\n", "t").format == "mahimahi"


def test_unit_and_format_override_what_is_detected():
    assert steps(parse_trace("0 1500\n500 2500\n", "t", unit="ms,kbps")) == [(0.5, 2.5e6)]
    assert steps(parse_trace("0 1\n1 2\n", "t", unit="MB/s")) == [(1, 16e6)]
    assert steps(parse_trace("0 70\n40 70\n", "t", format="oboe")) == [(0.04, 7e4)]
    with pytest.raises(SteadycastError, match="unknown unit 'furlongs'"):
        parse_trace(BARE, "t", unit="furlongs")


def test_a_folder_gives_its_traces_but_not_its_readme(tmp_path):
    (tmp_path / "more").mkdir()
    for name, text in {"b.csv": CSV, "more/a": BARE, "README.md": "Hello", ".DS_Store": "\0"}.items():
        (tmp_path / name).write_text(text)
    assert [trace.format for trace in read_traces(tmp_path)] == ["csv", "pensieve"]
    with pytest.raises(SteadycastError, match="nowhere: cannot read it"):
        read_traces([tmp_path / "nowhere"])


@pytest.mark.parametrize(
    ("folder", "name", "low_mbps", "high_mbps"),
    [
        ("norway-raw", "riiser", 0.2, 3.7),
        ("norway-cooked", "pensieve", 0.5, 3.7),
        ("norway-sabre-json", "sabre", 0.5, 3.7),
        ("fcc-cooked", "pensieve", 0.3, 2.8),
        ("ghent-4g-raw", "riiser", 14, 42),
        ("oboe", "oboe", 0.5, 4.8),
        ("oboe-cooked", "pensieve", 0.5, 4.8),
        ("puffer-cooked", "pensieve", 0.5, 4),
        ("lumos5g", "pensieve", 40, 630),
        ("mahimahi/ATT-LTE-driving-2016.down", "mahimahi", 4.55, 4.57),
        ("ucc-4g", "ucc", 5.6, 5.8),
        ("ucc-5g", "ucc", 2, 140),
    ],
)
def test_public_traces_are_read_at_their_known_rates(folder, name, low_mbps, high_mbps):
    for trace in read_traces(needs.data("traces", folder)):
        assert trace.format == name
        assert low_mbps <= trace.mean_bps / 1e6 <= high_mbps


def test_one_trip_in_two_formats_reads_alike():
    raw = read_trace(needs.data("traces/ghent-4g-raw/report_bicycle_0001.log"))
    converted = read_trace(needs.data("traces/ghent-4g-sabre-json/report_bicycle_0001.json"))
    assert (raw.duration_s, raw.mean_bps) == pytest.approx(
        (converted.duration_s, converted.mean_bps), rel=1e-3
    )


STEPS = st.lists(st.tuples(st.integers(1, 9000), st.integers(0, 50_000)), min_size=1, max_size=20).filter(
    lambda pairs: any(kbps for _, kbps in pairs)
)


@given(STEPS, st.sampled_from([",", ";", "\t", " ", ", "]), st.sampled_from(["utf-8", "utf-16", "utf-32"]))
def test_written_steps_are_read_back(pairs, delimiter, encoding):
    rows = [f"{ms / 1000}{delimiter}{kbps / 1000}\n" for ms, kbps in pairs]
    table = decode(f"duration_s{delimiter}Mbps\n{''.join(rows)}".encode(encoding), "t")
    document = json.dumps([{"duration_ms": ms, "bandwidth_kbps": kbps} for ms, kbps in pairs])
    expected = [(ms / 1000, kbps * 1000) for ms, kbps in pairs]
    assert steps(parse_trace(table, "t")) == steps(parse_trace(document, "t")) == expected


NUMBERS = ["0", "1", "2", "7", "1500", "0.5", "1,5", "1,234", "-1", "1e308", "1e-320", "nan"]
WORDS = ["time_s", "kbps", "DL_bitrate", "State", "I", "duration", "2019.12.14_10.16.30", "12:00:01"]
CELLS = st.sampled_from([*NUMBERS, *NUMBERS, *WORDS, "", "-", '"', "[", "{}", "²"])
TABLES = st.builds(
    lambda rows, delimiter: "\n".join(delimiter.join(row) for row in rows),
    st.sampled_from([1, 2, 3, 6]).flatmap(
        lambda n: st.lists(st.lists(CELLS, min_size=n, max_size=n), max_size=5)
    ),
    st.sampled_from(",;\t "),
)


@pytest.mark.parametrize("name", [None, *FORMATS])
@given(st.one_of(TABLES.map(str.encode), TABLES.map(lambda t: f"time_s,kbps\n{t}".encode()), st.binary()))
def test_any_bytes_give_a_usable_trace_or_a_clear_error(name, data):
    try:
        trace = parse_trace(decode(data, "where"), "where", format=name)
    except SteadycastError as error:
        assert str(error).startswith("where")
    else:
        assert trace.duration_s > 0 and trace.mean_bps >= 0


@given(STEPS, st.floats(0, 100), st.floats(0.001, 100))
def test_a_trace_loops_rotates_and_inverts(pairs, offset_s, length_s):
    trace = Trace.from_steps("t", [(ms / 1000, kbps * 1000) for ms, kbps in pairs])
    bits = trace.bits_by(offset_s + length_s) - trace.bits_by(offset_s)
    assert trace.rotated(offset_s).bits_by(length_s) == pytest.approx(bits, abs=1)
    assert trace.bits_by(trace.time_of(bits + 1)) == pytest.approx(bits + 1, abs=1e-2)
