"""The backend for a backup that is in a bucket. Its packs come whole, so they go straight there."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from ...codecs import Bytes
from ...errors import CfsError
from ...text import printable
from ..backend.bucket import head as heads
from ..backend.bucket.client import Conflict, retry
from ..backend.bucket.head import IndexCopy, Item
from ..backend.bucket.home import Home
from ..backend.bucket.lookup import fetch_policy, policy_of
from ..backend.bucket.packs import Bucket
from ..backend.folder import MANIFEST
from ..format import manifest as manifests
from ..index import NAME, Index, file
from ..index.database import Access
from ..index.file import Condition
from ..journal import homes
from . import index_copies

T = TypeVar("T")

_NOTE_EVERY = 30.0  # seconds between heads that name the packs copied so far, for a run that is cut short


class BackupBucket(Bucket):
    """Its head may name packs that the manifest in it doesn't: those of an update that is not finished."""

    def __init__(self, path: Path) -> None:
        home, config = Home(path), policy_of(path)
        if home.unsent():
            raise CfsError(f"{printable(path)} has been written to on this machine; back up to a new prefix")
        self._session = session = homes.take_over(path, config)
        self._limit = config.remote.timeout
        try:
            super().__init__(home, session.client, config)
            self._items = {n: item for n, item in session.head.packs.items() if n not in session.missing}
            self._noted_at = time.monotonic()
            fetch_policy(path, self.client)
            self._policy = self._own_policy()
            homes.fetch_index(self)
        except BaseException:
            session.end(give_back=True)
            raise

    def item(self, number: int) -> Item:
        return self._items.get(number) or super().item(0)

    def numbers(self) -> list[int]:
        return sorted(self._items)

    def exists(self, number: int) -> bool:
        return number in self._items if number > 0 else super().exists(number)

    def replace(self, number: int, parts: Iterable[Bytes]) -> None:
        data = b"".join(parts)
        if number == MANIFEST:
            return self._publish(data)
        name = self._session.new_name(number)
        self._retry(lambda: self.client.put(name, data))
        self._items[number] = Item(name, len(data))
        if time.monotonic() > self._noted_at + _NOTE_EVERY:
            self._publish(self._session.head.manifest)

    def delete(self, number: int) -> None:
        item = self._items.pop(number, None)
        if item and item.name not in self._session.head.in_use():
            self._session.discard(item)

    def close(self) -> None:
        session = self._session
        try:
            if session.is_lost or not session.head.listed:
                return
            if (policy := self._own_policy()) != self._policy:
                self._retry(lambda: self.client.put(heads.POLICY_NAME, policy))
            copy = self._send_index()
            if copy or self._items != {
                n: i for n, i in session.head.packs.items() if n not in session.missing
            }:
                self._publish(session.head.manifest, copy)
            self._retry(lambda: session.collect(lambda: False))
        finally:
            session.end(give_back=True)
            super().close()

    def _publish(self, manifest: bytes, index: IndexCopy | None = None) -> None:
        head = self._session.draft(manifests.decode(manifest), self._items, index)
        try:
            self._retry(lambda: self._session.publish(head))
        except Conflict:
            raise CfsError(f"another writer has taken over {self.client.address.url}") from None
        self.home.move_to(head)
        self.forget(MANIFEST)
        self._session.write_spare()
        self._noted_at = time.monotonic()

    def _send_index(self) -> IndexCopy | None:
        place, listed = self.home.path / NAME, self._session.head.listed
        if not listed or file.condition(place) is not Condition.CLOSED:
            return None
        with contextlib.closing(Index(place, Access.FROZEN)) as index:
            copy = index_copies.next_copy(index, listed, self._session)
        if not copy:
            return None
        data = place.read_bytes()
        self._retry(lambda: self.client.put(copy.name, data))
        return copy._replace(size=len(data))

    def _own_policy(self) -> bytes:
        place = self.home.path / heads.POLICY_NAME
        return place.read_bytes() if place.exists() else b""

    def _retry(self, action: Callable[[], T]) -> T:
        return retry(action, self._limit)
