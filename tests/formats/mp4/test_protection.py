"""The boxes of encryption, read apart from the product's code, and damaged."""

import contextlib
import struct
from dataclasses import replace

import pytest
from hypothesis import given, settings

from steadycast.errors import SteadycastError
from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.protection import SampleCipher
from steadycast.formats.mp4.track import read_track, switchable_init
from steadycast.profile.decrypting import decrypt
from steadycast.profile.keys import gather_keys
from tests.formats.mp4.test_media import DAMAGE, damaged, spliced
from tests.players.encrypted import encrypted_stream
from tests.players.studio import KEY, KEY_ID, top_boxes


@pytest.fixture(scope="module")
def files(studio):
    """Two rungs' init segments, and the first one's clear and encrypted segments."""
    folder = encrypted_stream(studio, "cbcs-own-ivs").mpd.parent
    return [(folder / name).read_bytes() for name in ("v0.mp4", "v3.mp4", "v0-1.m4s", "v0-9.m4s")]


def traf_of(segment):
    moof = dict(top_boxes(segment))[b"moof"]
    return moof, dict(top_boxes(dict(top_boxes(moof[8:]))[b"traf"][8:]))


def test_saio_and_saiz_lead_to_subsamples_that_add_up_to_each_sample(files):
    moof, traf = traf_of(spliced(Conversion(*map(read_track, files[:2])), files[3]))
    at, sizes = int.from_bytes(traf[b"saio"][-4:]), []
    for entry_bytes in traf[b"saiz"][17:]:
        sizes.append(sum(map(sum, struct.iter_unpack(">HI", moof[at + 2 : at + entry_bytes]))))
        at += entry_bytes
    assert sizes == [row[1] for row in struct.iter_unpack(">4I", traf[b"trun"][20:])]
    assert len(sizes) == 12


def test_a_clear_lead_keeps_its_own_sample_entry(files):
    conversion = Conversion(*map(read_track, files[:2]))
    clear, encrypted = (traf_of(spliced(conversion, segment))[1] for segment in files[2:])
    assert (clear[b"tfhd"][-1], encrypted[b"tfhd"][-1]) == (2, 1)
    assert (b"senc" in clear, b"senc" in encrypted) == (False, True)
    assert switchable_init(files[1]).count(b"avc3") == 2


def test_a_segment_is_never_put_under_an_init_segment_of_another_key(files):
    source = read_track(files[0])
    for protection in (None, replace(source.protection, key_id=b"k" * 16)):
        with pytest.raises(Mp4Error, match="under another key"):
            spliced(Conversion(source, replace(source, protection=protection)), files[3])


def test_a_full_first_subsample_gets_another_before_it():
    cipher = SampleCipher(b"", struct.pack(">HI", 65530, 16))
    assert cipher.with_clear_start(5).spans == [(65535, 16)]
    assert cipher.with_clear_start(6).spans == [(6, 0), (65530, 16)]


@settings(max_examples=200)
@given(DAMAGE, DAMAGE)
def test_damaged_encrypted_files_are_refused_or_come_out_as_whole_boxes(files, in_init, in_segment):
    keys, target = gather_keys([f"{KEY_ID}:{KEY}"], None), read_track(files[1])
    encrypted = spliced(Conversion(read_track(files[0]), target), files[3])  # so that it has a key group
    for init, segment in (
        (damaged(files[1], in_init), encrypted),
        (files[1], damaged(encrypted, in_segment)),
    ):
        with contextlib.suppress(Mp4Error):
            track = read_track(init)
            read_track(switchable_init(init))
            out = spliced(Conversion(track, track, asked_for=True), segment)
            assert b"".join(box for _, box in top_boxes(out)) == out
        with contextlib.suppress(SteadycastError):
            assert len(decrypt(init, segment, 0, keys)[1]) == len(segment)
