"""Decrypting for `profile`, and keeping its keys to itself."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from steadycast.errors import SteadycastError
from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.splice import Splicer
from steadycast.formats.mp4.track import read_track, switchable_init
from steadycast.profile.decrypting import decrypt
from steadycast.profile.keys import VARIABLE, gather_keys
from tests.players.encrypted import encrypted_stream
from tests.players.studio import FRAMEMD5, KEY, KEY_ID, ffmpeg, read_framemd5, studio

__all__ = ["studio"]

PAIR = f"{KEY_ID}:{KEY}"


def checksums(folder, init, media):
    (folder / "1.mp4").write_bytes(b"".join(decrypt(init, media, 0, gather_keys([PAIR], None))))
    return [frame.md5 for frame in read_framemd5(ffmpeg(f"-threads 1 -i 1.mp4 {FRAMEMD5} -", folder))]


def files(stream, rung):
    folder = stream.mpd.parent
    media = b"".join((folder / f"v{rung}-{number}.m4s").read_bytes() for number in range(1, 7))
    return (folder / f"v{rung}.mp4").read_bytes(), media


@pytest.mark.parametrize("name", ["cenc-lead", "cbcs", "bento4-cenc"])
def test_what_is_decrypted_decodes_to_the_clear_pictures(studio, tmp_path, name):
    stream = encrypted_stream(studio, name)
    expected = [frame.md5 for frame in list(stream.frames.values())[2][:72]]
    assert checksums(tmp_path, *files(stream, 2)) == expected


def test_a_rung_with_another_constant_iv_states_it_in_each_fragment(studio, tmp_path):
    stream = encrypted_stream(studio, "cbcs-own-ivs")
    (own_init, media), init = files(stream, 0), files(stream, 2)[0]
    source, target = read_track(own_init), read_track(init)
    assert source.protection.constant_iv != target.protection.constant_iv
    spliced = b"".join(Splicer(Conversion(source, target)).feed(media))
    expected = [frame.md5 for frame in next(iter(stream.frames.values()))[:72]]
    assert checksums(tmp_path, switchable_init(init), spliced) == expected


def test_keys_come_from_a_file_and_from_the_environment_which_then_has_none(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, f"{'1' * 32}:{'2' * 32}, {'3' * 32}:{'4' * 32}")
    (tmp_path / "keys").write_text(f"# SD\r\n\r\n{KEY_ID[:8]}-{KEY_ID[8:].upper()}:{KEY}\r\n", "utf-8-sig")
    keys = gather_keys([], tmp_path / "keys")
    assert [keys.key(bytes.fromhex(name)).hex() for name in (KEY_ID, "3" * 32)] == [KEY, "4" * 32]
    assert VARIABLE not in os.environ


@pytest.mark.parametrize(
    ("given", "file", "message"),
    [
        ([PAIR[:-1]], None, "--key number 1: it must be KID:KEY"),
        ([PAIR, f"{KEY_ID}:{'0' * 32}"], None, "--key number 2: its KID was given before"),
        ([], Path(PAIR), "--key-file: cannot read it"),
    ],
)
def test_an_error_says_where_and_repeats_nothing(given, file, message):
    with pytest.raises(SteadycastError, match=message) as raised:
        gather_keys(given, file)
    assert KEY[:8] not in str(raised.value)


def profile(studio, tmp_path, pair):
    """Runs the command, and gives what it wrote and every command line of it and its children since."""
    mpd = encrypted_stream(studio, "cenc-lead").mpd
    command = [sys.executable, "-m", "steadycast", "profile", mpd, "--key", pair, "--csv", "-j", "1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "-o", tmp_path / "table.json"], **pipes) as process:
        first = process.stderr.readline()
        listed = Path(f"/proc/{process.pid}/cmdline").read_text()
        out, errors = process.communicate(timeout=100)
    return process.returncode, out, first + errors, listed


@pytest.mark.skipif(sys.platform != "linux", reason="--key is refused elsewhere")
@pytest.mark.slow
def test_an_encrypted_title_is_measured_and_its_key_is_nowhere_to_be_read(studio, tmp_path):
    status, out, errors, listed = profile(studio, tmp_path, PAIR)
    assert (status, len(out.splitlines())) == (0, 1 + 4 * 13), errors
    assert "--key\0xxxx" in listed
    assert KEY not in out + errors + listed + (tmp_path / "table.json").read_text()
