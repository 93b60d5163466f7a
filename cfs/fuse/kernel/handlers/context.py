"""What the handlers of a mount share."""

from __future__ import annotations

import stat
from dataclasses import dataclass

from ....volume import Owner, Volume
from ...callers import Caller
from ...files import OpenFiles
from .._channel import Channel, Request
from ..handshake import Agreement
from ..notify import Notifier

PRIVILEGES = stat.S_ISUID | stat.S_ISGID
_STRIPS_SETGID = 37  # from this minor version on, Linux takes setgid from a new file when it should


@dataclass(frozen=True)
class Context:
    volume: Volume
    files: OpenFiles
    channel: Channel
    notifier: Notifier
    agreement: Agreement
    is_restricted: bool
    """Whether some users are turned away, so that the kernel must ask before it lets anyone in."""
    is_traced: bool

    def new_mode(self, request: Request, mode: int) -> int:
        """Return the mode of a file that a request makes."""
        may_lose = self.agreement.minor < _STRIPS_SETGID and mode & stat.S_ISGID and mode & stat.S_IXGRP
        if may_lose and caller_of(request).is_outside_group(self.volume.attributes.get(request.node)):
            return mode & ~stat.S_ISGID
        return mode


def owner_of(request: Request) -> Owner:
    return Owner(request.uid, request.gid)


def caller_of(request: Request) -> Caller:
    return Caller(request.uid, request.gid, request.pid)
