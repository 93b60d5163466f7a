"""The bucket's `manifest` object, called the head here: one whole moment, and the objects that hold it.

Every other object has a name that is used once. So only a conditional PUT of the head changes the volume.
"""

from __future__ import annotations

import base64
import functools
import json
import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

from ....errors import CfsError, Damaged
from ...format import manifest as manifests
from ...format.manifest import Manifest
from .client import ABSENT, Client, retry

log = logging.getLogger(__name__)

NAME, SPARE_NAME, POLICY_NAME, FOLDER = "manifest", "manifest.copy", "config.yaml", "packs"
_VERSION = 1
_FRONT = re.compile(rb"cfs bucket (\d+) ([0-9a-f]{16})\n")
_OBJECT = re.compile(r"packs/\d+-(\d+)-[0-9a-f]{16}\.(?:pack|index)")


class Item(NamedTuple):
    """An object in the bucket."""

    name: str
    size: int


class IndexCopy(NamedTuple):
    """A closed index of some earlier moment, which spares a new machine most of a rebuild."""

    name: str
    size: int
    seq: int
    rows: int
    highest_pack: int


class Retired(NamedTuple):
    size: int
    since: float
    """By the server's clock."""


@dataclass(frozen=True)
class Head:
    epoch: int = 0
    """Each writer raises it by one as it starts, which fails every later PUT of the writer before."""
    writer: str = ""
    """A random name for that writer."""
    moment: str = ""
    """A random name for the content, or empty until the store has been made."""
    manifest: bytes = b""
    packs: Mapping[int, Item] = field(default_factory=dict)
    highest_pack: int = 0
    index: IndexCopy | None = None
    retired: Mapping[str, Retired] = field(default_factory=dict)
    """By name, the objects that only earlier moments need."""

    @functools.cached_property
    def listed(self) -> Manifest | None:
        return manifests.decode(self.manifest) if self.manifest else None

    def in_use(self) -> dict[str, int]:
        """Return the size of each object that this moment needs, by name."""
        return {item.name: item.size for item in (*self.packs.values(), self.index) if item}

    def continues(self, earlier: Head) -> bool:
        """Say whether an index of `earlier` can catch up with this. A backup may have put another history here."""
        old, new = earlier.listed, self.listed
        if not (old and new and old.identity == new.identity and old.seq <= new.seq):
            return False
        return all(old.packs.get(number, pack) == pack for number, pack in new.packs.items())


def random_name() -> str:
    return os.urandom(8).hex()


def new_object_name(number: int, epoch: int, kind: str = "pack") -> str:
    return f"{FOLDER}/{number:08d}-{epoch}-{random_name()}.{kind}"


def epoch_of(name: str) -> int | None:
    """Return the epoch of the writer that named an object, or None if cfs did not."""
    match = _OBJECT.fullmatch(name)
    return int(match[1]) if match else None


def encode(head: Head) -> bytes:
    fields = {name: getattr(head, name) for name in Head.__dataclass_fields__}
    fields["manifest"] = base64.b64encode(head.manifest).decode()
    body = json.dumps(fields, separators=(",", ":")).encode()
    return f"cfs bucket {_VERSION} {xxh3_64_hexdigest(body)}\n".encode() + body


def decode(data: bytes) -> Head:
    """Return the head that `encode` wrote, or raise Damaged."""
    front = _FRONT.match(data)
    if not front or xxh3_64_hexdigest(data[front.end() :]).encode() != front[2]:
        raise Damaged("the bucket's manifest is damaged")
    if int(front[1]) != _VERSION:
        raise CfsError(f"the bucket has layout {int(front[1])}, which this cfs lacks; install a newer cfs")
    try:
        fields = json.loads(data[front.end() :])
        fields["manifest"] = base64.b64decode(fields["manifest"])
        fields["packs"] = {int(number): Item(*item) for number, item in fields["packs"].items()}
        fields["index"] = fields["index"] and IndexCopy(*fields["index"])
        fields["retired"] = {name: Retired(*retired) for name, retired in fields["retired"].items()}
        head = Head(**fields)
        if all(epoch_of(name) is not None for name in (*head.in_use(), *head.retired)):
            return head
    except (ValueError, TypeError, KeyError, AttributeError):
        pass
    raise Damaged("the bucket's manifest is malformed")


def fetch(client: Client) -> tuple[Head, str]:
    """Return the bucket's head, which is blank if there is none, and the ETag to replace it by."""
    etag, is_damaged = ABSENT, False
    for name in (NAME, SPARE_NAME):
        if not (found := retry(functools.partial(client.find, name))):
            continue
        etag = found.etag if name == NAME else etag
        try:
            head = decode(found.data)
        except Damaged:
            is_damaged = True
            continue
        if name != NAME:
            log.warning("the manifest of %s is missing or damaged, so its copy is used", client.address.url)
        return head, etag
    if is_damaged:
        raise CfsError(f"the manifest of {client.address.url} is damaged, or it is not a store")
    return Head(), etag
