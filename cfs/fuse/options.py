"""What `-o` may say."""

from __future__ import annotations

import difflib
from collections.abc import Collection
from dataclasses import dataclass, field

from ..errors import CfsError

_ALTERNATIVES = (
    {"ro", "rw"},
    {"noatime", "relatime", "strictatime"},
    {"nodiratime", "diratime"},
    {"nosuid", "suid"},
    {"nodev", "dev"},
    {"noexec", "exec"},
    {"sync", "async"},
)
_FLAGS = {"allow_other", "allow_root", "debug", "remote_sync"}.union(*_ALTERNATIVES)
_ALIASES = {"atime": "relatime", "nostrictatime": "relatime", "norelatime": "relatime"}
_ALIASES |= {"allow_suid": "suid", "allow_dev": "dev"}  # mount(8) keeps `suid` and `dev` from a helper
_FOR_OTHERS = {"defaults", "auto", "noauto", "nofail", "user", "users", "nouser", "owner", "group", "_netdev"}
_FOR_OTHERS |= {"lazytime", "nolazytime", "default_permissions"}
"""These speak to mount(8) or systemd, or ask for what cfs does anyway."""
_SHOWN = ("user_id", "group_id")  # mount(8) hands these back from the mount table when it remounts
_VALUED = ("config", "driver", "log")


@dataclass
class Options:
    words: list[str] = field(default_factory=list)
    """The flags, in the order in which they were given."""
    config: str | None = None
    driver: str = "auto"
    log: str | None = None
    recompress: bool = True
    remount: bool = False

    @property
    def flags(self) -> set[str]:
        return self.flags_over({"nosuid", "nodev"})

    @property
    def read_only(self) -> bool:
        return "ro" in self.flags

    def flags_over(self, before: Collection[str]) -> set[str]:
        """Return some flags as these options change them."""
        flags = set(before)
        for word in self.words:
            flags = flags.difference(*(group for group in _ALTERNATIVES if word in group)) | {word}
        return flags


def parse(text: str, sloppy: bool = False) -> Options:
    """Read a comma-separated list. Of two options that contradict each other, the later counts.

    With `sloppy`, as for `mount -s`, an unknown one is passed over.
    """
    options = Options()
    for word in filter(None, (word.strip() for word in text.split(","))):
        name, has_value, value = word.partition("=")
        if name in _VALUED:
            if not value:
                raise CfsError(f"the mount option {name} needs a value: {name}=...")
            setattr(options, name, value)
        elif word == "norecompress":
            options.recompress = False
        elif word in _FLAGS or word in _ALIASES:
            options.words.append(_ALIASES.get(word, word))
        elif word == "remount":
            options.remount = True
        elif word in _FOR_OTHERS or (has_value and name in ("comment", "user", *_SHOWN)):
            continue
        elif not (sloppy or name.startswith(("x-", "X-"))):
            known = [*_FLAGS, *_ALIASES, *_FOR_OTHERS, *_VALUED, "norecompress", "remount"]
            nearest = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else "`cfs mount --help` lists them"
            raise CfsError(f"there is no mount option {word!r}; {hint}")
    return options
