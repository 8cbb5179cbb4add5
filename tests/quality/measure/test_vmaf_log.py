import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.quality.measure.vmaf_log import LogError, by_segment, parse_log

CSV = "Frame,integer_adm2,vmaf,\n0,0.91,57.546995,\n1,0.92,56.5,\n2,0.93,nan,\n3,0.9,100.000000,\n"
SCORES = {0: 57.546995, 1: 56.5, 3: 100.0}
JSON = json.dumps({"frames": [{"frameNum": at, "metrics": {"vmaf": SCORES.get(at)}} for at in range(4)]})


@pytest.mark.parametrize(
    "data",
    [
        CSV.encode(),
        JSON.encode(),
        JSON.encode("utf-16"),
        CSV.replace("\n", "\r\n").encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16-le"),
        CSV.replace(",", ";").replace(".", ",").encode(),
        ("Qualité\n\n" + CSV.upper().replace(",\n", "\n\n")).encode("cp1252"),
    ],
    ids=["csv", "json", "utf-16", "bom crlf", "tabs", "decimal commas", "title row"],
)
def test_a_log_reads_the_same_however_it_was_saved(data):
    assert parse_log(data) == SCORES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "neither JSON nor CSV"),
        ("<VMAF/>", "log_fmt=json"),
        (JSON[:40], "not valid JSON"),
        (JSON.replace("vmaf", "psnr_y"), 'frames[0] has no "vmaf"'),
        (CSV.replace("56.5", "565"), "line 3: vmaf must be from 0 to 100"),
        (CSV.replace("56.5", "high"), "line 3: vmaf is not a number"),
        (CSV.replace("0.92,56.5", "0,92,56,5"), "line 3: it has 6 fields"),
        (CSV + "1,0.9,12,\n", "frame 1 has two different scores"),
        ("Frame,vmaf\n", "no frame with a vmaf score"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(text, cause):
    with pytest.raises(LogError) as refusal:
        parse_log(text.encode())
    assert cause in str(refusal.value)


def test_frames_fall_into_segments_by_time_also_when_subsampled_or_at_the_top_rungs_rate():
    scores = {frame: 10.0 * (1 + frame // 60) for frame in range(150)}
    assert by_segment(scores, [2.002, 2.002, 1.001], [30000 / 1001]) == [10, 20, 30]
    assert by_segment({at: scores[at] for at in range(0, 150, 25)}, [2, 2, 1], [15, 30]) == [10, 20, 30]
    for count in (100, 300):
        with pytest.raises(
            LogError, match=f"ends at frame {count - 1}, but the Representation has about 150"
        ):
            by_segment(dict.fromkeys(range(count), 50.0), [2, 2, 1], [30])


@given(st.sampled_from([CSV, JSON]), st.integers(0, 150), st.integers(0, 5), st.binary(max_size=4))
def test_damaged_logs_give_scores_on_the_scale_or_a_refusal(text, at, cut, junk):
    with contextlib.suppress(LogError):
        scores = parse_log(text[:at].encode() + junk + text[at + cut :].encode())
        assert all(frame >= 0 and 0 <= score <= 100 for frame, score in scores.items())
