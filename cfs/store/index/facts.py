"""The index's one row of facts about the whole volume."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

from ..model import Facts
from . import schema
from .table import Table, Tables


class FactSheet:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._table: Table[tuple[int, bytes]] = tables.add(schema.FACTS)
        self._parsed = (b"{}", Facts())

    @property
    def last_seen(self) -> Facts:
        """What was last read or written, with no look at the index."""
        return self._parsed[1]

    def get(self) -> Facts:
        row, (text, facts) = self._table.get(0), self._parsed
        if (stored := row[1] if row else b"{}") != text:
            facts = Facts(**json.loads(stored))
            self._parsed = stored, facts
        return facts

    def update(self, **values: Any) -> None:
        def change() -> None:
            facts = dataclasses.replace(self.get(), **values)
            text = json.dumps(vars(facts), separators=(",", ":")).encode()
            self._table.put((0, text))
            self._parsed = text, facts

        self._tables.write(change)

    def add(self, **changes: int) -> None:
        """Add to some counts, in a transaction."""
        if any(changes.values()):
            facts = self.get()
            self.update(**{name: getattr(facts, name) + change for name, change in changes.items()})
