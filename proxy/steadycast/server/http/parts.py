"""Cuts up a body that is a list of buffers, without copying."""

from collections.abc import Iterator, Sequence

from steadycast.formats.mp4.boxes import Buffer


def cut(parts: Sequence[Buffer], first: int, last: int) -> list[Buffer]:
    """Bytes `first` to `last` of the parts."""
    out: list[Buffer] = []
    at = 0
    for part in parts:
        if at <= last and at + len(part) > first:
            out.append(memoryview(part)[max(first - at, 0) : last + 1 - at])
        at += len(part)
    return out


def batches(parts: Sequence[Buffer], most_bytes: int) -> Iterator[list[Buffer]]:
    batch: list[Buffer] = []
    room = most_bytes
    for whole in parts:
        part = memoryview(whole)
        while len(part) >= room:
            yield [*batch, part[:room]]
            batch, part, room = [], part[room:], most_bytes
        if part:
            batch.append(part)
            room -= len(part)
    if batch:
        yield batch
