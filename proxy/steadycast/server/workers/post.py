"""Carries messages, and open sockets with them, from one worker to another.

Each worker has a box: a pair of datagram sockets that the parent made, and that outlives the worker.
"""

import asyncio
import logging
import os
import pickle
import socket
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

LONGEST_MESSAGE_BYTES = 2**17
_MOST_WAITING = 4096  # for a worker that is not reading; beyond these, players have to connect again
_AT_ONCE = 64
_log = logging.getLogger("steadycast")


class Box(NamedTuple):
    """Descriptors."""

    slot: int
    door: int


def make_box() -> Box:
    slot, door = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    slot.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**20)
    return Box(slot.detach(), door.detach())


class Post:
    def __init__(self, boxes: Sequence[Box], take: Callable[[object, list[socket.socket]], None]) -> None:
        """`take` is given each message that is collected, and owns its sockets."""
        self._slots = [socket.socket(fileno=box.slot) for box in boxes]
        self._doors = [socket.socket(fileno=box.door) for box in boxes]
        for one in (*self._slots, *self._doors):
            one.setblocking(False)
        self._waiting: list[deque[tuple[bytes, list[int]]]] = [deque() for _ in boxes]
        self._take = take

    def send(self, worker: int, message: object, descriptors: Sequence[int] = ()) -> None:
        """It never blocks. The descriptors stay the caller's to close."""
        data, waiting = pickle.dumps(message), self._waiting[worker]
        if not waiting and self._sent(worker, data, descriptors):
            return
        if len(waiting) < _MOST_WAITING:
            waiting.append((data, [os.dup(one) for one in descriptors]))
            asyncio.get_running_loop().add_writer(self._slots[worker].fileno(), self._send_waiting, worker)

    def _sent(self, worker: int, data: bytes, descriptors: Sequence[int]) -> bool:
        """False if it is to be tried again."""
        try:
            socket.send_fds(self._slots[worker], [data], descriptors)
        except BlockingIOError:
            return False
        except OSError as error:
            _log.warning("cannot reach worker %d: %s", worker + 1, error)
        return True

    def _send_waiting(self, worker: int) -> None:
        waiting = self._waiting[worker]
        while waiting:
            if not self._sent(worker, *waiting[0]):
                return
            for descriptor in waiting.popleft()[1]:
                os.close(descriptor)
        asyncio.get_running_loop().remove_writer(self._slots[worker].fileno())

    def open(self, worker: int) -> None:
        """Collects from that box from now on."""
        asyncio.get_running_loop().add_reader(self._doors[worker].fileno(), self.collect, worker)

    def shut(self, worker: int) -> None:
        asyncio.get_running_loop().remove_reader(self._doors[worker].fileno())

    def close(self) -> None:
        for one in self._slots:
            asyncio.get_running_loop().remove_writer(one.fileno())
        for one in (*self._slots, *self._doors):
            one.close()

    def collect(self, worker: int, most: int = _AT_ONCE) -> None:
        for _ in range(most):
            try:
                data, descriptors, flags, _ = socket.recv_fds(self._doors[worker], LONGEST_MESSAGE_BYTES, 2)
            except BlockingIOError:
                return
            sockets = [socket.socket(fileno=one) for one in descriptors]
            for one in sockets:
                one.set_inheritable(False)
                one.setblocking(False)
            if flags & (socket.MSG_TRUNC | socket.MSG_CTRUNC):  # as when it is out of descriptors
                _log.warning("a connection from another worker was lost")
                for one in sockets:
                    one.close()
            else:
                self._take(pickle.loads(data), sockets)
