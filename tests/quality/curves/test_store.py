import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import pytest

from steadycast.quality.curves.observation import Effort
from steadycast.quality.curves.store import Store, StoreError
from tests.needs import ROOT
from tests.quality.ladders import RUNGS, FakeMedia, seen

WRITER = """
import sys
from pathlib import Path
from types import SimpleNamespace
from steadycast.quality.curves.observation import Effort, Observation
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.store import Store
store = Store(Path(sys.argv[1]), 1e8)
media = SimpleNamespace(key="k", rungs=(Rung("a", 1e5),), segment_count=None, duration_s=lambda segment: 2.0)
media.files = media.media_url = "http://origin.invalid/$Number$.m4s"
for segment in range(int(sys.argv[2]), 200_000, 2):
    store.save(media, segment, Observation(Effort.SAMPLE, (segment + 1,), (50,)))
    print(segment, flush=True)
"""


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path, 1e6)) as made:
        yield made


def test_measurements_survive_a_restart_and_the_most_careful_stays(store):
    media, probe = FakeMedia(), seen((None, 50, None, 90), effort=Effort.PROBE)
    for segment, observation in [(1, probe), (2, probe), (2, seen()), (2, probe)]:
        store.save(media, segment, observation)
    store.close()
    assert store.load(media, 10) == [(1, probe), (2, seen())]
    assert store.get(media, 2) == seen() and store.get(media, 3) is None
    assert b"origin.invalid" not in store.path.read_bytes()


def test_videos_that_share_an_mpds_path_keep_their_own_measurements(store):
    one, other = FakeMedia(media_url="/1/$Number$"), FakeMedia(media_url="/2/$Number$")
    store.save(one, 1, seen())
    store.save(other, 2, seen())
    assert (store.load(one, 10), store.load(other, 10)) == ([(1, seen())], [(2, seen())])


@pytest.mark.parametrize("change", [{"segment_count": 99}, {"segment_s": 4.0}, {"rungs": RUNGS[::-1]}])
def test_a_ladder_of_another_shape_finds_nothing(store, change):
    store.save(FakeMedia(), 1, seen())
    assert store.get(FakeMedia(**change), 1) is None
    assert store.load(FakeMedia(**change), 10) == []


def test_it_stays_within_its_size_and_drops_the_title_longest_unused(tmp_path):
    with closing(Store(tmp_path, 100_000)) as store:
        titles = [FakeMedia(key=str(number)) for number in range(30)]
        for media in titles:
            for segment in range(100):
                store.save(media, segment, seen())
            assert len(store.load(titles[0], 1000)) == 100
        assert store.load(titles[1], 1000) == [] and len(store.load(titles[-1], 1000)) == 100
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 100_000


def test_tables_are_kept_by_url_without_its_query(store):
    store.save_table("http://h/a.mpd?token=1", b"table")
    assert (store.load_table("http://h/a.mpd"), store.load_table("http://h/b.mpd")) == (b"table", None)
    with pytest.raises(StoreError, match="store_mb"):
        store.save_table("http://h/b.mpd", os.urandom(600_000))
    assert store.load_table("http://h/a.mpd") == b"table"


def test_two_processes_share_it_and_all_they_reported_saved_survives_kill_9(tmp_path):
    writers = [
        subprocess.Popen([sys.executable, "-c", WRITER, tmp_path, first], stdout=subprocess.PIPE, cwd=ROOT)
        for first in "01"
    ]
    try:
        saved = {int(writer.stdout.readline()) for _ in range(50) for writer in writers}
    finally:
        for writer in writers:
            writer.kill()
    saved |= {int(line) for writer in writers for line in writer.communicate()[0].split(b"\n")[1:-1]}
    media = FakeMedia((replace(RUNGS[0], id="a", bitrate_bps=1e5, width=0, height=0, codec=""),), None, "k")
    with closing(Store(tmp_path, 1e8)) as store:
        found = dict(store.load(media, 10**6))
    assert all(found[segment].size_bytes == (segment + 1,) for segment in saved)


def test_a_corrupt_file_is_set_aside_and_a_damaged_row_is_skipped(store, caplog):
    store.path.write_bytes(b"not a database" * 100)
    store.save(FakeMedia(), 1, seen())
    store.save(FakeMedia(), 2, seen())
    assert "is corrupt" in caplog.text and store.path.with_suffix(".corrupt").exists()
    with closing(sqlite3.connect(store.path)) as db, db:
        db.execute("UPDATE segment SET body = '[[1,2,3,4],[1,2,3,NaN]]' WHERE position = 1")
    assert store.load(FakeMedia(), 10) == [(2, seen())]


def test_a_store_from_a_later_release_is_left_alone(store):
    with closing(sqlite3.connect(store.path)) as db:
        db.execute("PRAGMA user_version = 2")
    before = store.path.read_bytes()
    with pytest.raises(StoreError, match="has version 2"):
        store.save(FakeMedia(), 1, seen())
    assert store.path.read_bytes() == before
