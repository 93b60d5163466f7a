"""Tables of rows as bytes. `kinds` has a letter for each column: `n` for a 64-bit number, `s` for bytes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ...codecs import Bytes
from ...errors import Damaged
from . import _rows

MOST_ROWS = 1 << 16
"""Of one table, so that a few forged bytes can't ask for much memory."""

pack = _rows.pack
count = _rows.count

# For a table that is known to be sound, and is in the order of its first column, a number.
find = _rows.find
"""Returns the row with a key, or None, and makes no objects of the others."""
merge = _rows.merge
"""Returns the table with some rows added or replaced."""


def unpack(kinds: str, data: Bytes, start: int = 0, row: type = tuple) -> tuple[list[Any], int]:
    """Return the rows of the table at `start`, each as a `row`, and the offset after it."""
    try:
        return _rows.unpack(kinds, data, start, row)
    except ValueError:
        raise Damaged("a table of metadata is malformed") from None


def pack_sections(layout: Sequence[str], tables: Sequence[list[Any]], for_model: bool = False) -> bytes:
    """Return the tables that have rows, each after its number. `for_model` suits a codec such as ppm."""
    return b"".join(
        [
            b"%c%b" % (number, pack(layout[number], rows[start : start + MOST_ROWS], for_model))
            for number, rows in enumerate(tables)
            for start in range(0, len(rows), MOST_ROWS)
        ]
    )


def unpack_sections(
    layout: Sequence[str], data: Bytes, row_types: Mapping[int, type] | None = None
) -> list[list[Any]]:
    """Return the tables that `pack_sections` was given, or raise Damaged."""
    tables: list[list[Any]] = [[] for _ in layout]
    at = 0
    while at < len(data):
        number = data[at]
        if number >= len(layout):
            raise Damaged("a table of metadata is of an unknown kind")
        rows, at = unpack(layout[number], data, at + 1, (row_types or {}).get(number, tuple))
        tables[number] += rows
    return tables
