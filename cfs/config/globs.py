"""Globs on a volume's paths, with the meaning they have in a .gitignore file."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase
from functools import lru_cache

_ANY_FOLDERS = "**"


def matches(pattern: str, path: bytes) -> bool:
    """Say whether `pattern` matches `path` or a folder above it."""
    names = path.decode(errors="surrogateescape").split("/")
    # Every depth that the steps so far can reach: no backtracking, whatever the pattern.
    depths = [0]
    for step in _steps(pattern):
        if step == _ANY_FOLDERS:
            depths = list(range(depths[0], len(names)))
        else:
            depths = [depth + 1 for depth in depths if depth < len(names) and fnmatchcase(names[depth], step)]
        if not depths:
            return False
    return True


@lru_cache(maxsize=1024)
def _steps(pattern: str) -> tuple[str, ...]:
    steps = [_for_fnmatch(step) for step in pattern.split("/") if step not in ("", ".")]
    if "/" not in pattern.rstrip("/"):
        steps.insert(0, _ANY_FOLDERS)
    if pattern.endswith(("/", "/**")):
        steps.append("*")  # Only a folder has a name below it.
    return tuple(steps)


def _for_fnmatch(step: str) -> str:
    """Respell the two things that fnmatch writes differently: `\\*` and `[^a]`."""

    def respell(found: re.Match[str]) -> str:
        if found[1] is None:
            return "[!"
        return f"[{found[1]}]" if found[1] in "*?[" else found[1]

    return re.sub(r"\\(.)|\[\^", respell, step)
