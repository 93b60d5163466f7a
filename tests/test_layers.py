"""Imports point down the list of layers only, so that a write can be followed from the driver to the pack."""

import ast

from .support import PROJECT

LAYERS = [
    ["__main__"],
    ["cli"],
    ["api", "entries", "streams", "urls", "transfer"],
    ["fuse"],
    ["recompress"],
    ["check"],
    ["control"],
    ["volume"],
    ["store.store"],
    ["store.parts"],
    ["store.remote", "store.upkeep"],
    ["store.creation"],
    ["store.journal"],
    ["store.blocks"],
    ["store.index"],
    ["store.backend"],
    ["store.format"],
    ["store.model"],
    ["config"],
    ["codecs"],
    ["buckets", "errors", "machine", "mounts", "text", "waiting"],
]
DEPTHS = {name: depth for depth, names in enumerate(LAYERS) for name in names}
SOURCES = sorted(path for path in (PROJECT / "cfs").rglob("*.py") if path != PROJECT / "cfs/__init__.py")


def module_of(path):
    return ".".join(path.relative_to(PROJECT / "cfs").with_suffix("").parts)


def layer_of(module):
    parts = module.split(".")
    return ".".join(parts[: 2 if parts[0] == "store" else 1])


def imports(path):
    """Yield the dotted name, from within cfs, of all that a file imports from it."""
    package = module_of(path).split(".")[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*package[: len(package) - node.level + 1], *filter(None, [node.module])]
            yield from (".".join([*base, name.name]) for name in node.names if name.name != "__version__")
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]
            assert not any(name.split(".")[0] == "cfs" for name in names), f"{path}: use a relative import"


def test_imports_point_down():
    upward = [
        f"{module_of(path)} imports {name}"
        for path in SOURCES
        for name in imports(path)
        if DEPTHS[layer_of(name)] < DEPTHS[layer_of(module_of(path))]
    ]
    assert not upward


def test_other_packages_import_only_the_stores_front_and_its_model():
    inside = [
        f"{module_of(path)} imports {name}"
        for path in SOURCES
        for name in imports(path)
        if name.startswith("store.") and not module_of(path).startswith("store.")
        if layer_of(name) not in ("store.store", "store.model")
    ]
    assert not inside


def test_nobody_reaches_into_a_stores_parts():
    def is_store(node):
        return getattr(node, "id", getattr(node, "attr", "")).lstrip("_") == "store"

    reaching = [
        f"{module_of(path)}:{node.lineno}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and is_store(node.value)
    ]
    assert not reaching


def test_sql_is_in_the_index_alone():
    assert [module_of(path) for path in SOURCES if "import sqlite3" in path.read_text()] == [
        "store.index.database"
    ]
