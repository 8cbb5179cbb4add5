"""TLS straight on a connection's socket.

The event loops' own TLS keeps two buffers between a write and the kernel, and tells of a lost connection
only after the socket has closed. Both hide from the meter what the link has carried. This one holds no more
than a record, refers to the bytes that wait instead of copying them, and closes the socket last.
"""

import asyncio
import contextlib
import socket
import ssl
from collections import deque
from collections.abc import Iterable
from typing import Any, cast

from steadycast.formats.mp4.boxes import Buffer

_RECORD_BYTES = 2**14
_STEP_BYTES = 2**16  # OpenSSL tells of no progress within one write
_TURN_BYTES = 2**21  # then other connections have their turn
# OpenSSL hands the kernel each record by itself. Corked, they leave in full packets, for a fifth less work.
_CORK: int | None = getattr(socket, "TCP_CORK", None)


async def handshake(accepted: socket.socket, context: ssl.SSLContext) -> ssl.SSLSocket:
    """Raises OSError. The socket is closed if it fails or is cancelled."""
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    with accepted:
        accepted.setblocking(False)
        accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        secured = context.wrap_socket(accepted, server_side=True, do_handshake_on_connect=False)
    with contextlib.ExitStack() as stack:
        stack.enter_context(secured)
        while True:
            try:
                secured.do_handshake()
            except ssl.SSLWantReadError:
                watch, unwatch = loop.add_reader, loop.remove_reader
            except ssl.SSLWantWriteError:
                watch, unwatch = loop.add_writer, loop.remove_writer
            else:
                stack.pop_all()
                return secured
            watch(secured.fileno(), ready.set)
            try:
                await ready.wait()
            finally:
                unwatch(secured.fileno())
                ready.clear()


class TlsTransport(asyncio.Transport):
    """It pauses its protocol's writing whenever anything waits."""

    def __init__(self, secured: ssl.SSLSocket, protocol: asyncio.Protocol) -> None:
        """Raises OSError if the peer has gone."""
        names = {"peername": secured.getpeername(), "sockname": secured.getsockname()}
        super().__init__({"socket": secured, "sslcontext": secured.context, **names})
        self._loop = asyncio.get_running_loop()
        self._socket, self._descriptor, self._protocol = secured, secured.fileno(), protocol
        self._waiting: deque[Buffer] = deque()
        self._sent_bytes = 0  # of the first that waits
        self._reading = self._blocked = self._closing = self._lost = False
        self.resume_reading()
        protocol.connection_made(self)

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = cast(asyncio.Protocol, protocol)

    def is_closing(self) -> bool:
        return self._closing

    def is_reading(self) -> bool:
        return self._reading

    def pause_reading(self) -> None:
        if self._reading:
            self._reading = False
            self._loop.remove_reader(self._descriptor)

    def resume_reading(self) -> None:
        if not (self._reading or self._closing):
            self._reading = True
            self._loop.add_reader(self._descriptor, self._read)

    def can_write_eof(self) -> bool:
        return False

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        pass

    def get_write_buffer_size(self) -> int:
        return sum(map(len, self._waiting)) - self._sent_bytes

    def write(self, data: Any) -> None:
        self.writelines((data,))

    def writelines(self, list_of_data: Iterable[Any]) -> None:
        if self._closing:
            return
        small = bytearray()  # a record for each would cost more than the copy
        for part in list_of_data:
            if len(part) < _RECORD_BYTES:
                small += part
                continue
            if small:
                self._waiting.append(memoryview(small))
                small = bytearray()
            self._waiting.append(memoryview(part))
        if small:
            self._waiting.append(memoryview(small))
        if not self._blocked:
            self._flush()

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self.pause_reading()
            if not self._blocked:
                self._flush()

    def abort(self) -> None:
        self._lose(None)

    def _read(self) -> None:
        try:
            data = self._socket.recv(_RECORD_BYTES)  # a whole record, so that none hides in OpenSSL
            if data:
                self._protocol.data_received(data)
            else:
                self._protocol.eof_received()
                self.close()
        except ssl.SSLWantReadError:
            pass
        except Exception as error:
            self._lose(error)
            if not isinstance(error, OSError):
                raise

    def _flush(self) -> None:
        try:
            done = self._send() and (not self._closing or self._say_goodbye())
        except OSError as error:
            self._lose(error)
            return
        if done and self._closing:
            self._lose(None)
        elif done and self._blocked:
            self._blocked = False
            self._loop.remove_writer(self._descriptor)
            self._protocol.resume_writing()
        elif not (done or self._blocked):
            self._blocked = True
            self._loop.add_writer(self._descriptor, self._flush)
            self._protocol.pause_writing()

    def _send(self) -> bool:
        """Returns whether nothing is left. OpenSSL must be given a write that it broke off once more."""
        waiting, secured, room_bytes = self._waiting, self._socket, _TURN_BYTES
        cork = _CORK if len(waiting) > 1 or (waiting and len(waiting[0]) > _RECORD_BYTES) else None
        if cork:
            secured.setsockopt(socket.IPPROTO_TCP, cork, 1)
        with contextlib.suppress(ssl.SSLWantWriteError):
            while waiting and room_bytes > 0:
                sent_bytes = secured.send(waiting[0][self._sent_bytes : self._sent_bytes + _STEP_BYTES])
                room_bytes -= sent_bytes
                self._sent_bytes += sent_bytes
                if self._sent_bytes == len(waiting[0]):
                    waiting.popleft()
                    self._sent_bytes = 0
        if cork:
            secured.setsockopt(socket.IPPROTO_TCP, cork, 0)
        return not waiting

    def _say_goodbye(self) -> bool:
        """Sends close_notify, by which a whole body is told from a cut one. No answer is awaited."""
        try:
            self._socket.unwrap()
        except ssl.SSLWantWriteError:
            return False
        except ssl.SSLWantReadError:
            pass
        return True

    def _lose(self, error: Exception | None) -> None:
        if not self._lost:
            self._lost = self._closing = True
            self.pause_reading()
            self._loop.remove_writer(self._descriptor)
            self._waiting.clear()
            self._sent_bytes = 0
            self._loop.call_soon(self._end, error)

    def _end(self, error: Exception | None) -> None:
        with self._socket:
            self._protocol.connection_lost(error)
        self._protocol = asyncio.Protocol()  # it may refer back, and cycles are seldom collected
