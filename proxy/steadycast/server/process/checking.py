"""`serve --check`: finds what would stop the start or cripple the proxy, and binds and writes nothing."""

import errno
import os
import socket
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from steadycast.address import Address
from steadycast.errors import SteadycastError
from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.server.origin.transport import trusting
from steadycast.server.process.certificates import check_dates
from steadycast.server.settings import Settings
from steadycast.server.telemetry.log_file import STANDARD_OUTPUT


def check(settings: Settings) -> None:
    """Raises SteadycastError with one line for each fault."""
    faults = []
    for one in _checks(settings):
        try:
            one()
        except SteadycastError as error:
            faults.append(str(error))
    if faults:
        raise SteadycastError("\n".join(faults))


def _checks(settings: Settings) -> Iterator[Callable[[], object]]:
    yield partial(_check_addresses, settings)
    yield partial(check_dates, settings.tls)
    if settings.tls.origin_ca:
        yield partial(trusting, settings.tls.origin_ca)
    if settings.access_log.path not in (None, STANDARD_OUTPUT):
        yield partial(_check_path, "access_log.path", settings.access_log.path, _file_fault)
    yield partial(_check_path, "decision_log", settings.decision_log, _file_fault)
    yield partial(_check_path, "export_traces", settings.export_traces, _folder_fault)
    measure = settings.measure
    # The proxy runs without a store or an ffmpeg, so only those that were asked for by name are faults.
    if measure.store_dir:
        yield partial(_check_path, "measure.store_dir", measure.store_folder, _folder_fault)
    if measure.enabled and measure.ffmpeg:
        yield partial(_check_ffmpeg, measure.ffmpeg)


def _check_addresses(settings: Settings) -> None:
    listen, admin = Address.parse(settings.listen), Address.parse(settings.admin)
    hosts = []
    for key, address in (("listen", listen), ("admin", admin)):
        try:
            hosts.append({found[4][0] for found in socket.getaddrinfo(address.host, None)})
        except (OSError, UnicodeError) as error:
            raise SteadycastError(f"{key}: cannot find the host of {address}: {error}") from None
    everywhere = listen.family == admin.family and (hosts[0] | hosts[1]) & {"0.0.0.0", "::"}
    if listen.port == admin.port != 0 and (everywhere or hosts[0] & hosts[1]):
        raise SteadycastError(f"admin: {admin} is taken by listen; choose another with --admin")


def _check_path(key: str, path: Path | None, fault_of: Callable[[Path], int]) -> None:
    try:
        fault = fault_of(path) if path else 0
    except OSError as error:
        fault = error.errno or errno.EIO
    if fault:
        raise SteadycastError(f"{key}: cannot write {path}: {os.strerror(fault)}")


def _file_fault(path: Path) -> int:
    if path.is_dir():
        return errno.EISDIR
    if path.exists():
        return 0 if os.access(path, os.W_OK) else errno.EACCES
    return _folder_fault(path.parent) if path.parent.exists() else errno.ENOENT


def _folder_fault(path: Path) -> int:
    """One that is missing will be made."""
    nearest = next(one for one in (path.absolute(), *path.absolute().parents) if one.exists())
    if not nearest.is_dir():
        return errno.ENOTDIR
    return 0 if os.access(nearest, os.W_OK | os.X_OK) else errno.EACCES


def _check_ffmpeg(path: str) -> None:
    try:
        find_ffmpeg(path, filters=["ssim"])
    except SteadycastError as error:
        raise SteadycastError(f"measure.ffmpeg: {error}") from None
