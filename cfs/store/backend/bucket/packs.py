"""The backend for a bucket. A pack is a file in the home until a head names it, and an object from then on."""

from __future__ import annotations

import contextlib
import errno
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence

from ....codecs import Bytes
from ....config import Config
from ....errors import Unreachable
from ..folder import MANIFEST, Folder, pack_name
from .cache import PIECE, DiskCache
from .client import Client
from .downloads import Downloads
from .head import Head, Item
from .home import Home
from .outbox import Outbox
from .session import WriterSession

_ENDS_AHEAD = 16  # packs
_SMALL_PACK = 4 * PIECE  # it is cheaper to fetch whole than by its ends
_GAP = 8  # pack numbers that compaction may have left out between two that a reader goes through


class Bucket(Folder):
    """For reading. Only the writer's, `WritableBucket`, may be changed."""

    def __init__(self, home: Home, client: Client, config: Config, etag: str | None = None) -> None:
        """A view of what another machine writes has the `etag` of the head that it shows."""
        super().__init__(home.path)
        self.home = home
        self.client = client
        self.etag = etag
        self.cache = DiskCache(home.cache, home.cache.with_name("packs"), config.cache.disk)
        self.downloads = Downloads(client, self.cache, config.remote.timeout, self._following)
        self._lingering: dict[int, Item] = {}
        """Packs of an earlier head, to which a view's index or its readers may still point."""
        self._gone = self._unlisted()
        """Packs that the head names, but that have been deleted here since, or are missing from the bucket."""
        self._fetched_again: set[tuple[str, int]] = set()

    def item(self, number: int) -> Item:
        if number in self._gone or not (
            item := self.home.head().packs.get(number, self._lingering.get(number))
        ):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), pack_name(number))
        return item

    @contextlib.contextmanager
    def moving_to(self, head: Head) -> Iterator[None]:
        """Show a later head in a view. The old packs can be read until the block has ended well, and a while more."""
        old = self.home.head().packs
        self._lingering = {**self._lingering, **old}
        self.home.move_to(head)
        self._gone = self._unlisted() - old.keys()
        yield
        self._lingering = dict(old)

    def numbers(self) -> list[int]:
        # In the order in which a pack travels, so that it can't slip past.
        return sorted({*super().numbers(), *(self.home.head().packs.keys() - self._gone)})

    def exists(self, number: int) -> bool:
        return super().exists(number) or (number in self.home.head().packs and number not in self._gone)

    def size(self, number: int) -> int:
        try:
            return super().size(number)
        except FileNotFoundError:
            return self.item(number).size

    def read(self, number: int, offset: int, length: int) -> bytes:
        with contextlib.suppress(FileNotFoundError):
            return super().read(number, offset, length)
        return self.downloads.read(self.item(number), offset, length)

    def with_ends_ready(self, numbers: Sequence[int]) -> Iterator[int]:
        head = self.home.head()
        ahead = min(_ENDS_AHEAD, self.cache.capacity // (4 * _SMALL_PACK))
        for wanted, number in zip([*numbers, *[0] * ahead], [*[0] * ahead, *numbers], strict=True):
            item, listed = head.packs.get(wanted), head.listed and head.listed.packs.get(wanted)
            if item and item.size <= _SMALL_PACK:
                self.downloads.prefetch(item, 0, item.size)
            elif item and listed:
                for end in (1, listed.size, item.size):
                    self.downloads.prefetch(item, end - PIECE // 2, end)
            if number:
                yield number

    def fetch_again(self, number: int, offset: int, length: int) -> bool:
        if super().exists(number) or ((item := self.item(number)).name, offset) in self._fetched_again:
            return False
        try:
            self.downloads.fetch_again(item, offset, length)
        except Unreachable:
            return False  # the parity may be at hand
        self._fetched_again.add((item.name, offset))
        return True

    def evict(self, number: int) -> None:
        try:
            super().evict(number)
        except FileNotFoundError:
            self.cache.drop(*self.item(number))

    def sync(self, number: int) -> None:
        try:
            super().sync(number)
        except FileNotFoundError:
            self.item(number)

    def close(self) -> None:
        self.downloads.close()
        super().close()

    def _unlisted(self) -> set[int]:
        head, listed = self.home.head(), self.home.manifest()  # a pack is listed before it is published
        return head.packs.keys() - listed.packs.keys() if listed else set()

    def _following(self, item: Item) -> Iterator[Item]:
        packs = self.home.head().packs
        last = int(item.name.rpartition("/")[2].partition("-")[0])
        for number in itertools.count(last + 1):
            if number > last + _GAP or not item.name.endswith(".pack"):
                return
            if number in packs and number not in self._gone:
                last = number
                yield packs[number]


class WritableBucket(Bucket):
    """It takes over `session`, and tells its outbox of every change."""

    def __init__(self, home: Home, config: Config, session: WriterSession) -> None:
        super().__init__(home, session.client, config)
        self._gone |= session.missing
        self.outbox = Outbox(home, session, self.cache, config, self.forget)

    def create(self, number: int) -> None:
        super().create(number)
        self.outbox.note_new(number)

    def write(self, number: int, offset: int, parts: Iterable[Bytes]) -> None:
        parts = list(parts)
        size = sum(map(len, parts))
        self.cache.make_room(size)
        super().write(number, offset, parts)
        self.outbox.note_size(number, offset + size)

    def finish(self, number: int) -> None:
        super().finish(number)
        self.outbox.note_sealed(number)

    def rename(self, number: int, new_number: int) -> None:
        super().rename(number, new_number)
        self._gone.discard(new_number)
        self.outbox.note_new(new_number, super().size(new_number))
        if new_number == MANIFEST and (listed := self.home.manifest()):
            self.outbox.note_marks(listed.marks)

    def delete(self, number: int) -> None:
        if number > 0:
            self._gone.add(number)
            self.outbox.note_deleted(number)
        super().delete(number)

    def set_aside(self, number: int) -> None:
        """Its bytes go to the home's `damaged` folder."""
        with contextlib.suppress(FileNotFoundError), contextlib.closing(Folder(self.home.path)) as local:
            if not local.exists(number):
                local.replace(number, [self.read(number, 0, self.size(number))])
            local.set_aside(number)
        self.delete(number)

    def close(self) -> None:
        self.outbox.close()
        super().close()
