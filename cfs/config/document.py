"""Turns YAML into typed values, naming the line of whatever is wrong.

It works on PyYAML's nodes, not its objects: nodes keep their lines and any repeated keys, and leave
each value as text, so that YAML's own guesses (`no` is false, `010` is 8) never apply.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import yaml

from .errors import BadValue, ConfigError, nearest, suggest

T = TypeVar("T")
Reader = Callable[[yaml.Node, str], T]
"""Takes a node and its dotted key, such as `store.parity`. Returns the value, or raises Mistake."""


class Mistake(Exception):
    def __init__(self, node: yaml.Node, key: str, problem: str) -> None:
        super().__init__(f"line {_line(node)}: {key}{': ' if key else ''}{problem}")


def read_document(text: str, origin: str, reader: Reader[T]) -> T:
    # Text pasted from a web page is often indented with no-break spaces.
    text = re.sub(r"(?m)^[ \xa0-]+|:[ \xa0]+", lambda found: found[0].replace("\xa0", " "), text)
    try:
        documents = [node for node in yaml.compose_all(text, yaml.SafeLoader) if not _is_empty(node)]
        if len(documents) > 1:
            raise Mistake(documents[1], "", "a second YAML document starts here; remove the `---` above it")
        return reader(documents[0] if documents else yaml.MappingNode("", []), "")
    except Mistake as mistake:
        raise ConfigError(f"{origin}, {mistake}") from None
    except yaml.MarkedYAMLError as error:
        raise ConfigError(f"{origin}, {_explain_syntax(error, text)}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(
            f"{origin}, line {line}: {text[error.position]!r} can't appear in YAML text"
        ) from None
    except RecursionError:
        raise ConfigError(f"{origin} is nested too deeply to be a policy") from None


def scalar(convert: Callable[[str], T]) -> Reader[T]:
    """Read one value with `convert`, which raises BadValue."""

    def read(node: yaml.Node, key: str) -> T:
        if not isinstance(node, yaml.ScalarNode):
            raise Mistake(node, key, f"expected one value, not {_describe(node)}")
        if _is_empty(node):
            raise Mistake(node, key, "the value is missing; give one, or remove the line")
        try:
            return convert(node.value)
        except BadValue as error:
            raise Mistake(node, key, str(error)) from None

    return read


def listing(item: Reader[T]) -> Reader[tuple[T, ...]]:
    def read(node: yaml.Node, key: str) -> tuple[T, ...]:
        if _is_empty(node):
            return ()
        if not isinstance(node, yaml.SequenceNode):
            raise Mistake(
                node, key, f"expected a list (`- ` before each item, or `[]`), not {_describe(node)}"
            )
        return tuple(item(child, key) for child in node.value)

    return read


class Section(Generic[T]):
    """Reads a mapping into a dataclass, with a reader for each of its fields."""

    def __init__(self, kind: type[T], **readers: Reader[Any]) -> None:
        self._kind = kind
        self._readers = readers

    def __call__(self, node: yaml.Node, key: str) -> T:
        if not isinstance(node, yaml.MappingNode) and not _is_empty(node):
            names = ", ".join(self._readers)
            raise Mistake(node, key, f"expected `key: value` lines ({names}), not {_describe(node)}")
        values: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for label, child in node.value if isinstance(node, yaml.MappingNode) else ():
            if not isinstance(label, yaml.ScalarNode):
                raise Mistake(label, key, f"expected a key, not {_describe(label)}")
            name = label.value
            if name not in self._readers:
                raise Mistake(label, key, f"unknown key {name!r}; {self._hint(name, key)}")
            if name in lines:
                raise Mistake(
                    label, key, f"{name!r} is already set on line {lines[name]}; keep one of the two"
                )
            lines[name] = _line(label)
            values[name] = self._readers[name](child, f"{key}.{name}".lstrip("."))
        for field in dataclasses.fields(self._kind):  # type: ignore[arg-type]
            if field.default is dataclasses.MISSING and field.name not in values:
                raise Mistake(node, key, f"this item has no {field.name!r}")
        return self._kind(**values)

    def _hint(self, name: str, key: str) -> str:
        for parent, reader in self._readers.items():
            if isinstance(reader, Section) and name.removeprefix(f"{parent}.") in reader._readers:
                return f"it belongs on an indented line under `{parent}:`"
        if key and not nearest(name, self._readers):
            return f"check its indentation; {suggest(name, self._readers)}"
        return suggest(name, self._readers)


def _line(node: yaml.Node) -> int:
    return node.start_mark.line + 1


def _is_empty(node: yaml.Node) -> bool:
    return node.tag == "tag:yaml.org,2002:null"


def _describe(node: yaml.Node) -> str:
    if isinstance(node, yaml.ScalarNode):
        return repr(node.value if len(node.value) <= 40 else f"{node.value[:40]}...")
    return "a list" if isinstance(node, yaml.SequenceNode) else "`key: value` lines"


def _explain_syntax(error: yaml.MarkedYAMLError, text: str) -> str:
    # Where a quote or a colon is left out, the scanner notices only on some later line.
    scanning = isinstance(error, yaml.scanner.ScannerError)
    mark = (error.context_mark if scanning else None) or error.problem_mark
    number = mark.line if mark else 0
    line = "".join(text.splitlines()[number : number + 1])
    if "\t" in line:
        problem = "YAML allows no tab here; use spaces"
    elif re.search(r":\s+[*\[]", line) and "match" in line:
        problem = 'a glob that starts with * or [ needs quotes, as in match: "*.jpg"'
    else:
        problem = f"not valid YAML: {error.problem}; check the indentation, quotes and colons up to here"
    return f"line {number + 1}: {problem}"
