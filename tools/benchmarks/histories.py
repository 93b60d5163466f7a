"""Data sets that are full of near copies: releases of one library, and nightly dumps of one database."""

from __future__ import annotations

import os
import random
import sqlite3
from contextlib import closing
from pathlib import Path

from . import BenchError, data

VERSIONS = ("3.8", "3.9", "3.10", "3.11", "3.12", "3.13")

_NIGHTS = 8
_CUSTOMERS, _ORDERS = 8000, 40_000
_CHANGED, _REMOVED, _ADDED = 0.01, 0.002, 0.02  # of the orders, each day
_STATES = ("new", "paid", "packed", "sent", "returned")


def libraries() -> dict[str, bytes]:
    """Return the `*.py` files of six versions of CPython's library, as pyenv has them."""
    home = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv") / "versions"
    files: dict[str, bytes] = {}
    for version in VERSIONS:
        found = sorted(home.glob(f"{version}.*/lib/python{version}"))
        if not found:
            raise BenchError(
                f"pyenv has no CPython {version} in {home}; get it with: pyenv install {version}"
            )
        tree = data.tree(found[-1], lambda name: name.endswith(".py"), skip={"site-packages"})
        files |= {f"{version}/{name}": content for name, content in tree.items()}
    return files


def dumps() -> dict[str, bytes]:
    """Return SQLite's dumps of a made-up shop, a day apart. Rows change, go and come, so each is shifted."""
    rng = random.Random(0)
    words = ["".join(rng.choices("etaoinshrdlucmfw", k=rng.randint(3, 9))) for _ in range(3000)]

    def phrase(count: int) -> str:
        return " ".join(rng.choices(words, k=count))

    def add_orders(count: int, day: int) -> None:
        rows = [
            (
                rng.randrange(_CUSTOMERS),
                day,
                rng.randrange(100, 90_000),
                rng.choice(_STATES),
                phrase(rng.randrange(6)),
            )
            for _ in range(count)
        ]
        shop.executemany(
            "INSERT INTO orders VALUES (NULL, ?, date('2025-01-01', ? || ' days'), ?, ?, ?)", rows
        )

    def some(count: float, among: int) -> list[tuple[int]]:
        return [(number,) for number in rng.sample(range(among), int(count))]

    with closing(sqlite3.connect(":memory:")) as shop:
        shop.execute("CREATE TABLE customers (id INTEGER PRIMARY KEY, name, street, visits)")
        shop.execute("CREATE TABLE orders (id INTEGER PRIMARY KEY, customer, day, cents, state, remark)")
        shop.executemany(
            "INSERT INTO customers VALUES (NULL, ?, ?, 0)",
            [(phrase(2), phrase(3)) for _ in range(_CUSTOMERS)],
        )
        add_orders(_ORDERS, 0)
        files = {}
        for day in range(1, _NIGHTS + 1):
            files[f"night-{day}.sql"] = "\n".join(shop.iterdump()).encode()
            visitors = some(_CHANGED * _CUSTOMERS, _CUSTOMERS)
            shop.executemany("UPDATE customers SET visits = visits + 1 WHERE id = ?", visitors)
            shop.executemany(
                f"UPDATE orders SET state = 'sent', cents = cents + {day} WHERE id = ?",
                some(_CHANGED * _ORDERS, _ORDERS),
            )
            shop.executemany("DELETE FROM orders WHERE id = ?", some(_REMOVED * _ORDERS, _ORDERS))
            add_orders(int(_ADDED * _ORDERS), day)
    return files
