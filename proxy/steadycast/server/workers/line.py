"""The parent calls a worker's methods over a socket. Only they hold its two ends, so pickle is safe."""

import asyncio
import itertools
import logging
import pickle
import socket
from collections.abc import Awaitable, Callable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from steadycast.errors import SteadycastError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_log = logging.getLogger("steadycast")


class NoAnswerError(SteadycastError):
    """The worker has ended, or has failed at the call."""


class Line:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._numbers = itertools.count()
        self._calls: dict[int, asyncio.Future[Any]] = {}

    @classmethod
    async def over(cls, end: socket.socket) -> Self:
        return cls(*await asyncio.open_unix_connection(sock=end))

    def send(self, message: object) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        if not self._writer.is_closing():
            self._writer.writelines([len(data).to_bytes(8), data])

    async def receive(self) -> Any:
        """None once the other end has closed."""
        try:
            size_bytes = int.from_bytes(await self._reader.readexactly(8))
            return pickle.loads(await self._reader.readexactly(size_bytes))
        except (EOFError, ConnectionError):
            return None

    def close(self) -> None:
        self._writer.close()

    async def call(
        self,
        method: Callable[Concatenate[Any, _Arguments], Awaitable[_Result]],
        *arguments: _Arguments.args,
        **named: _Arguments.kwargs,
    ) -> _Result:
        """Needs `collect_answers` running. The method's SteadycastError is raised here."""
        if self._writer.is_closing():
            raise NoAnswerError("a worker has ended")
        number = next(self._numbers)
        answer: asyncio.Future[_Result] = asyncio.get_running_loop().create_future()
        self._calls[number] = answer
        try:
            self.send((number, method.__name__, arguments, named))
            return await answer
        finally:
            del self._calls[number]

    async def collect_answers(self) -> None:
        """Returns when the worker has closed the line."""
        try:
            while message := await self.receive():
                number, result, error = message
                if (answer := self._calls.get(number)) and not answer.done():
                    answer.set_exception(error) if error else answer.set_result(result)
        finally:
            self.close()
            for answer in self._calls.values():
                if not answer.done():
                    answer.set_exception(NoAnswerError("a worker has ended"))

    async def answer_calls(self, callee: object) -> None:
        """Returns when the parent has closed the line."""

        async def answer(number: int, name: str, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
            try:
                self.send((number, await getattr(callee, name)(*arguments, **named), None))
            except SteadycastError as error:
                self.send((number, None, SteadycastError(str(error))))
            except Exception as error:
                _log.exception("a worker failed at %s", name)
                self.send((number, None, NoAnswerError(f"a worker failed: {error!r}")))

        answering: set[asyncio.Task[None]] = set()
        while message := await self.receive():
            answering.add(task := asyncio.create_task(answer(*message)))
            task.add_done_callback(answering.discard)
