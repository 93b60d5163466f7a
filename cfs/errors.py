"""The errors that cfs reports."""

import errno
import os


class CfsError(Exception):
    """An error whose message is shown to the user with no traceback."""


class StoreInUse(CfsError):
    """Another process holds the store's lock."""


class Damaged(OSError):
    """Stored bytes are missing, or fail their checks and can't be mended. Programs see EIO."""

    def __init__(self, cause: str) -> None:
        super().__init__(errno.EIO, cause)


class Unreachable(OSError, CfsError):
    """A bucket can't be used for now. Programs see EIO, but nothing is known to be damaged."""

    def __init__(self, cause: str) -> None:
        super().__init__(errno.EIO, cause)

    def __str__(self) -> str:
        return str(self.strerror)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (str(self),)


class WouldBlock(Exception):
    """A call that was told not to wait has changed nothing, and should be made again where it may."""


def refusal(code: int) -> OSError:
    """Return the error with which a filesystem refuses a request."""
    return OSError(code, os.strerror(code))


def is_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
