"""What a store remembers of its conversion, so that a stopped one can go on."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import NamedTuple

from ...errors import CfsError
from ...store.store import give_to_owner
from ...text import printable, quoted
from ..descent import FOLDER, closing

NAME = "conversion.json"
DRAFT = f"{NAME}.tmp"


class Record(NamedTuple):
    folder: str
    provisional: int = 0
    """The ctime of the copies whose originals have not been removed. Only these may give way to another file."""
    is_finished: bool = False
    is_back: bool = False


def load(store: Path) -> Record | None:
    try:
        return Record(**json.loads((store / NAME).read_bytes()))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, TypeError):
        raise CfsError(
            f"{printable(store / NAME)} is damaged; `cfs export {quoted(store)} DIR` copies the files out"
        ) from None


def remove(store: Path) -> None:
    (store / NAME).unlink(missing_ok=True)


def save(store: Path, record: Record) -> None:
    """Replace the record atomically and durably."""
    (store / DRAFT).unlink(missing_ok=True)
    with open(store / DRAFT, "x", encoding="ascii") as file:
        json.dump(record._asdict(), file)
        file.flush()
        give_to_owner(store, file.fileno())
        os.fsync(file.fileno())
    os.replace(store / DRAFT, store / NAME)
    with closing(os.open(store, FOLDER)) as folder:
        os.fsync(folder)
