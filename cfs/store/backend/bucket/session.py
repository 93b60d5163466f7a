"""One writer's session in a bucket: taking over from the last, publishing moments, and deleting what none needs."""

from __future__ import annotations

import contextlib
import logging
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace

from ....config import Config
from ....errors import Unreachable
from ...format import manifest as manifests
from ...format.manifest import Manifest
from . import head as heads
from .client import Client, Conflict, retry
from .head import Head, IndexCopy, Item, Retired
from .lease import Lease

log = logging.getLogger(__name__)


class WriterSession:
    """One thread at a time may publish and collect."""

    def __init__(self, client: Client, home_token: str, config: Config) -> None:
        self.client = client
        self._grace = config.remote.grace
        self.is_lost = False
        """Whether another writer has taken over."""
        self._lease = Lease(client, home_token, config.remote.lease)
        self._lock = threading.Lock()
        self._lease.keep(self._note_loss)
        try:
            self.head, self._etag = self._fence()
            stored = retry(lambda: client.sizes(heads.FOLDER))
        except BaseException:
            self._lease.end(give_back=True)
            raise
        self.missing = {
            number
            for number, item in self.head.packs.items()
            if item.name not in stored and not self._exists(item.name)
        }
        unused = stored.keys() - self.head.in_use().keys()
        self._retired = {name: retired for name, retired in self.head.retired.items() if name in unused}
        # What earlier writers uploaded and never published. No later head can come to name it.
        for name in unused - self._retired.keys():
            if (epoch := heads.epoch_of(name)) is not None and epoch < self.head.epoch:
                self._retired[name] = Retired(stored[name], self._lease.server_time())

    @property
    def retired_bytes(self) -> int:
        with self._lock:
            return sum(retired.size for retired in self._retired.values())

    def new_name(self, number: int, kind: str = "pack") -> str:
        return heads.new_object_name(number, self.head.epoch, kind)

    def discard(self, item: Item, after: float = 0) -> None:
        """Have an object that no head has named deleted, `after` so many seconds."""
        with self._lock:
            self._retired[item.name] = Retired(item.size, self._lease.server_time() + after - self._grace)

    def keep(self, name: str, margin: float) -> bool:
        """Undo a `discard` that has more than `margin` seconds to go, and say whether there was one."""
        with self._lock:
            retired = self._retired.get(name)
            if not retired or retired.since + self._grace < self._lease.server_time() + margin:
                return False
            del self._retired[name]
            return True

    def draft(self, manifest: Manifest, packs: Mapping[int, Item], index: IndexCopy | None) -> Head:
        """Return the head of a moment whose packs have been uploaded."""
        old = self.head
        head = replace(
            old,
            moment=heads.random_name(),
            manifest=manifests.encode(manifest),
            packs=dict(packs),
            highest_pack=max([old.highest_pack, *packs]),
        )
        head = replace(head, index=index or (old.index if head.continues(old) else None))
        now, in_use = self._lease.server_time(), head.in_use()
        leaving = {name: Retired(size, now) for name, size in old.in_use().items() if name not in in_use}
        with self._lock:
            return replace(head, retired=self._retired | leaving)

    def publish(self, head: Head) -> None:
        """Make a draft the volume, or raise Conflict. After Unreachable, call it again with the same draft."""
        try:
            self._etag = self.client.swap(heads.NAME, heads.encode(head), self._etag)
        except Conflict:
            self._note_loss()
            raise
        now = self._lease.server_time()  # an outage may have held it up, and readers' grace starts only now
        with self._lock:
            for name in self.head.in_use().keys() & head.retired.keys():
                self._retired[name] = Retired(head.retired[name].size, now)
        self.head = head

    def write_spare(self) -> None:
        with contextlib.suppress(Unreachable):
            retry(lambda: self.client.put(heads.SPARE_NAME, heads.encode(self.head)), 1)

    def seconds_to_collection(self) -> float:
        with self._lock:
            since = min((retired.since for retired in self._retired.values()), default=math.inf)
        return since + self._grace - self._lease.server_time()

    def collect(self, enough: Callable[[], object]) -> None:
        """Delete the objects whose grace is over. That is safe even after the lease is lost."""
        with self._lock:
            over = self._lease.server_time() - self._grace
            due = [name for name, retired in self._retired.items() if retired.since <= over]
        for name in due:
            if enough():
                return
            self.client.delete(name)
            with self._lock:
                self._retired.pop(name, None)

    def end(self, give_back: bool) -> None:
        self._lease.end(give_back and not self.is_lost)

    def _fence(self) -> tuple[Head, str]:
        """Put the head again under our own epoch, so that the ETag that the last writer has is void."""
        while True:
            found, etag = heads.fetch(self.client)
            head = replace(found, epoch=found.epoch + 1, writer=self._lease.writer)
            with contextlib.suppress(Conflict):
                return head, retry(lambda: self.client.swap(heads.NAME, heads.encode(head), etag))  # noqa: B023

    def _exists(self, name: str) -> bool:
        """Some servers' listings lag behind."""
        try:
            retry(lambda: self.client.get_range(name, 0, 1))
        except FileNotFoundError:
            return False
        return True

    def _note_loss(self) -> None:
        if not self.is_lost:
            log.error(
                "another writer has taken over %s; the volume takes no more changes", self.client.address.url
            )
        self.is_lost = True
