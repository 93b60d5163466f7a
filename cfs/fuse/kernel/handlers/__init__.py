"""One method for each request, named after it. It gets the request's fields, and returns the reply's payload.

A node is an inode number. A request that has no method gets ENOSYS, and the kernel then does the work itself or
does without. Locks and permissions are the kernel's anyway.
"""

from __future__ import annotations

from collections.abc import Callable

from ....codecs import Bytes
from ..cp import CpOpens
from ..replies import Replies
from ..waits import Interrupts
from .attributes import AttributeHandlers
from .contents import ContentHandlers
from .context import Context
from .names import NameHandlers
from .opening import OpeningHandlers

__all__ = ["Context", "Handler", "Handlers"]

Handler = Callable[..., "Bytes | None"]
"""One that raises WouldBlock is called again with `wait=True`, on a thread that may wait."""


class Handlers:
    def __init__(self, context: Context) -> None:
        replies = Replies(context.volume, context.channel, guard_root=context.is_restricted)
        cp = CpOpens(context.volume, context.notifier)
        self.interrupts = Interrupts()
        self.opening = OpeningHandlers(context, replies, cp)
        self._groups = (
            NameHandlers(context, replies),
            AttributeHandlers(context, replies, cp),
            self.opening,
            ContentHandlers(context, self.interrupts),
        )

    def find(self, name: str) -> Handler | None:
        return next((getattr(group, name) for group in self._groups if hasattr(group, name)), None)
