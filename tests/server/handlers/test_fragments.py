from benchmarks.noise_title import make_files, switched
from steadycast.server.handlers.steps import fragments
from tests.server.rig import SIZES_BYTES, title_files


def counted(monkeypatch):
    made, convert = [], fragments.convert_fragment
    monkeypatch.setattr(fragments, "convert_fragment", lambda *key: made.append(key) or convert(*key))
    return made


async def test_an_uncacheable_segment_is_fetched_for_each_viewer_and_rewritten_once(rig, monkeypatch):
    made = counted(monkeypatch)
    rig.origin.headers = {"Cache-Control": "no-store"}
    rig.force(lambda: 1)
    for _ in range(3):
        assert (await rig.get((await rig.join())(1))).body == switched(title_files(), 1, 1)
    assert (len(rig.origin.asked("seg-1-1.m4s")), len(made)) == (3, 1)

    other = rig.origin.files = make_files([size + 999 for size in SIZES_BYTES], 12, table=False)
    assert (await rig.get((await rig.join())(1))).body == switched(other, 1, 1)


async def test_the_oldest_boxes_make_room(rig, monkeypatch):
    made = counted(monkeypatch)
    rig.origin.headers = {"Cache-Control": "no-store"}
    rig.force(lambda: 0)
    await rig.get((await rig.join())(1))
    (moof, conversion, _), memory = made.pop(), fragments.Fragments()
    for file_offset in (*range(3000), 2999, 0):
        memory.convert(moof, conversion, file_offset)
    assert [key[2] for key in made[2999:]] == [2999, 0]
