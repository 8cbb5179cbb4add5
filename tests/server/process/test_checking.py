import socket
import subprocess
import sys

import pytest

from steadycast.errors import SteadycastError
from steadycast.server.process.checking import check
from steadycast.server.settings import Settings
from tests.server.process.certificate_files import write_certificate


def faults(**settings):
    with pytest.raises(SteadycastError) as raised:
        check(Settings(origin="http://127.0.0.1:1", **settings))
    return str(raised.value).splitlines()


def test_every_fault_is_named_at_once(tmp_path):
    (file := tmp_path / "file").write_text("not PEM")
    lines = faults(
        admin=":8080",
        tls={"certificate": tmp_path / "none.pem", "origin_ca": file},
        access_log={"path": tmp_path / "no/access.log"},
        decision_log=tmp_path,
        export_traces=file / "traces",
        measure={"store_dir": file, "ffmpeg": str(tmp_path / "ffmpeg")},
    )
    assert [line.partition(":")[0] for line in lines] == [
        *("admin", "tls.certificate", "tls.origin_ca", "access_log.path", "decision_log", "export_traces"),
        *("measure.store_dir", "measure.ffmpeg"),
    ]
    causes = [line.rpartition(": ")[2] for line in lines[3:6]]
    assert causes == ["No such file or directory", "Is a directory", "Not a directory"]


def test_an_expired_certificate_and_anothers_key_are_faults(tmp_path):
    old, old_key = write_certificate(tmp_path, "old", days=-1)
    new, _ = write_certificate(tmp_path, "new")
    assert faults(tls={"certificate": old, "key": old_key}) == [f"tls.certificate: {old} has expired"]
    assert "mismatch" in faults(tls={"certificate": new, "key": old_key})[0]


def test_the_command_binds_and_writes_nothing(tmp_path):
    certificate, key = write_certificate(tmp_path, "own")
    before = set(tmp_path.iterdir())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [sys.executable, "-m", "steadycast", "serve", "--check", "--origin", "http://127.0.0.1:1"]
        command += ["--listen", f"127.0.0.1:{taken.getsockname()[1]}", "--export-traces", "a/b"]
        command += ["--set", f"tls.certificate={certificate}", "--set", f"tls.key={key}"]
        command += ["--set", "measure.store_dir=store", "--access-log"]
        good, bad = (
            subprocess.run([*command, log], cwd=tmp_path, capture_output=True, text=True, timeout=90)
            for log in ("log", "no/log")
        )
    assert (good.returncode, good.stdout, set(tmp_path.iterdir())) == (0, "the settings are valid\n", before)
    assert (bad.returncode, bad.stdout) == (2, "") and "access_log.path: cannot write no/log" in bad.stderr
