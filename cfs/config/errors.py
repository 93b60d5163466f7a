"""What reading a policy raises, and the hint that goes with a misspelt word."""

from __future__ import annotations

from collections.abc import Iterable

from ..errors import CfsError


class ConfigError(CfsError):
    """A policy that can't be read. The message names the file, the line and the way out."""


class BadValue(CfsError, ValueError):
    """Text that is not the size, duration or other value it should be."""


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that `word` most resembles, if it resembles any."""
    import difflib

    spellings = {choice.lower(): choice for choice in choices}
    found = difflib.get_close_matches(word.lower(), spellings, n=1, cutoff=0.55)
    return spellings[found[0]] if found else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return the end of a message about `word`: the nearest choice, or else all of them."""
    choices = list(choices)
    found = nearest(word, choices)
    return f"did you mean {found!r}?" if found else f"the choices are {', '.join(choices)}"
