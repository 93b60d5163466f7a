"""What a store needs of the place where its packs lie."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

from ...codecs import Bytes


class Backend(Protocol):
    """Packs by number. Nothing is durable before `sync`, and no name before `sync_names`.

    A pack that is missing raises FileNotFoundError. One that is out of reach for now raises Unreachable, which
    says nothing about its bytes. Any thread may call any method.
    """

    store: Path
    """The store whose packs these are, for messages."""

    def numbers(self) -> list[int]: ...

    def exists(self, number: int) -> bool: ...

    def size(self, number: int) -> int: ...

    def read(self, number: int, offset: int, length: int) -> bytes:
        """Return up to `length` bytes: fewer only at the pack's end."""

    def with_ends_ready(self, numbers: Sequence[int]) -> Iterator[int]:
        """Yield the numbers to a caller that will read each pack's header, table and seal."""

    def fetch_again(self, number: int, offset: int, length: int) -> bool:
        """Replace a cached range that failed its checksum, and say whether another read may do better."""

    def evict(self, number: int) -> None:
        """Drop a pack from any cache, so that the next read shows what is really stored."""

    def create(self, number: int) -> None: ...

    def write(self, number: int, offset: int, parts: Iterable[Bytes]) -> None: ...

    def truncate(self, number: int, size: int) -> None: ...

    def start_sync(self, number: int, offset: int, length: int) -> None:
        """Start a range on its way to the disk, so that `sync` has less to wait for."""

    def sync(self, number: int) -> None: ...

    def sync_names(self) -> None: ...

    def finish(self, number: int) -> None:
        """Say that a pack will not be written again."""

    def replace(self, number: int, parts: Iterable[Bytes]) -> None:
        """Put new content in a pack's place, atomically and durably."""

    def delete(self, number: int) -> None: ...

    def set_aside(self, number: int) -> None:
        """Move a pack that can't be read whole out of the way, keeping its bytes."""

    def forget(self, number: int) -> None:
        """Let go of a pack's file, so that its space returns once it is deleted."""

    def close_readers(self) -> None: ...

    def close(self) -> None: ...
