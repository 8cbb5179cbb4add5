"""Makes Linux's files in memory. Pythons built for an old glibc, as conda's are, lack `os.memfd_create`."""

import ctypes
import errno
import os

_CLOSE_ON_EXEC = 1


def memory_file(name: str) -> int:
    """The descriptor of an empty one. Raises OSError."""
    create = getattr(ctypes.CDLL(None, use_errno=True), "memfd_create", None)
    if create is None:
        raise OSError(errno.ENOSYS, "the C library has no memfd_create")
    if (descriptor := int(create(name.encode(), _CLOSE_ON_EXEC))) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor
