"""nginx and the proxy as subprocesses on loopback, one core each, and what they use."""

import contextlib
import functools
import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path

_CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, CLIENT_CORE = _CORES[-1], _CORES[0]

# Not tcp_nopush, which Debian turns on: on loopback it delays each response by 40 ms.
_NGINX = """
daemon off; master_process off; worker_processes 1; pid {folder}/nginx.pid; error_log stderr crit;
worker_rlimit_nofile 16384;
events {{ worker_connections 16000; }}
http {{
  access_log off; sendfile on; keepalive_requests 1000000000;
  client_body_temp_path {folder}/t; proxy_temp_path {folder}/t; fastcgi_temp_path {folder}/t;
  uwsgi_temp_path {folder}/t; scgi_temp_path {folder}/t;
  {http}
  server {{ listen 127.0.0.1:{port} {ssl} backlog=4096; {server} }}
}}
"""
# The fastest that was found. With its default of 8 buffers of 4 KB, nginx is several times slower.
_PASSING_BUFFERS = "proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;"
_TLS = "ssl_protocols TLSv1.3; ssl_buffer_size 64k; output_buffers 2 64k;"  # faster than 16k or 256k


@dataclass(frozen=True)
class Server:
    port: int
    pid: int
    admin_port: int = 0
    tls: bool = False

    @property
    def url(self):
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{self.port}"

    def cipher(self):
        with _any_certificate().wrap_socket(socket.create_connection(("127.0.0.1", self.port))) as secured:
            return secured.cipher()

    def cpu_s(self):
        tasks = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9

    def memory_bytes(self):
        return 1024 * int(re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[1])

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.pid}/fd"))

    def metrics(self):
        return fetch(f"http://127.0.0.1:{self.admin_port}/metrics")


@functools.cache
def _any_certificate():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def certificate(folder):
    """A file with a new key and its self-signed certificate."""
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=bench -keyout -"
    made = subprocess.run([program("openssl"), *request.split()], check=True, capture_output=True)
    (folder / "bench.pem").write_bytes(made.stdout)
    return folder / "bench.pem"


def fetch(url):
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=_any_certificate())
    with urllib.request.build_opener(*handlers).open(url, timeout=30) as response:
        return response.read().decode()


def program(name):
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return path
    sys.exit(f"this benchmark needs {name}: on Debian, apt-get install {name}")


def on_core(core):
    return lambda: os.sched_setaffinity(0, {core})


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def started(command, core, port, **arguments):
    process = subprocess.Popen(command, preexec_fn=on_core(core), **arguments)
    try:
        for _ in range(1200):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            if process.poll() is not None:
                sys.exit(f"{command[0]} stopped with status {process.returncode}")
            time.sleep(0.05)
        yield process.pid
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def _nginx(folder, core, server, http="", tls=False):
    port = free_port()
    folder = folder / f"nginx-{port}"
    folder.mkdir()
    user = "user root;" if os.geteuid() == 0 else ""
    config = folder / "nginx.conf"
    config.write_text(
        user + _NGINX.format(folder=folder, port=port, server=server, http=http, ssl="ssl" * tls)
    )
    with started([program("nginx"), "-e", "stderr", "-c", config], core, port) as pid:
        yield Server(port, pid, tls=tls)


def origin(folder):
    """Serves `folder/files`; the same under /uncached/ forbids caching. It shares the clients' core."""
    files = folder / "files"
    return _nginx(
        folder,
        CLIENT_CORE,
        f'location / {{ root {files}; add_header Cache-Control "max-age=3600"; }}'
        f"location /uncached/ {{ alias {files}/; add_header Cache-Control no-store; }}",
    )


def nginx_proxy(folder, upstream, certificate=None):
    """proxy_cache, and plain proxy_pass under /uncached/, both over kept-alive connections."""
    passing = 'proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";'
    tls = f"ssl_certificate {certificate}; ssl_certificate_key {certificate}; {_TLS}" if certificate else ""
    return _nginx(
        folder,
        SERVER_CORE,
        f"{tls} open_file_cache max=1000;"
        f"location / {{ {passing} proxy_cache kept; proxy_cache_key $uri; }} "
        f"location /uncached/ {{ {passing} {_PASSING_BUFFERS} }}",
        f"proxy_cache_path {folder}/cache-{free_port()} keys_zone=kept:8m use_temp_path=off;"
        f"upstream origin {{ server 127.0.0.1:{upstream.port}; "
        "keepalive 64; keepalive_requests 1000000000; }",
        tls=bool(certificate),
    )


@contextlib.contextmanager
def steadycast(upstream, *settings, certificate=None, **arguments):
    settings += (f"tls.certificate={certificate}",) if certificate else ()
    port, admin_port = free_port(), free_port()
    command = [
        sys.executable,
        "-m",
        "steadycast",
        "serve",
        "--origin",
        upstream.url,
        "--log-level",
        "warning",
    ]
    command += ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin_port}"]
    command += [word for setting in ("measure.store_mb=0", *settings) for word in ("--set", setting)]
    with started(command, SERVER_CORE, admin_port, **arguments) as pid:
        yield Server(port, pid, admin_port, bool(certificate))


def write_title(folder, name, files):
    (folder / "files" / name).mkdir(parents=True)
    for file, data in files.items():
        (folder / "files" / name / file).write_bytes(data)


def segment_path(mpd):
    """A new viewer's path to its segments, with `{}` for the number."""
    base = re.search(r"<BaseURL>https?://[^/]*([^<]*/s[0-9a-f]{32}/[^<]*)<", mpd)[1]
    return base + "seg-" + re.findall(r'<Representation [^>]*?\bid="(\w+)"', mpd)[-1] + "-{}.m4s"
