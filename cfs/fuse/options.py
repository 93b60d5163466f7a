"""What `-o` may say."""

from __future__ import annotations

import difflib
import os
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import CfsError

_OPPOSITES = {
    "ro": "rw",
    "noatime": "relatime",
    "nosuid": "suid",
    "nodev": "dev",
    "noexec": "exec",
    "sync": "async",
}
_FOR_THE_KERNEL = {"ro", "rw", "noatime", "nosuid", "suid", "nodev", "dev", "noexec", "exec", "sync", "async"}
_FOR_THE_KERNEL |= {"allow_other", "allow_root"}
_FOR_OTHERS = {"defaults", "auto", "noauto", "nofail", "user", "users", "nouser", "owner", "group", "_netdev"}
_FOR_OTHERS |= {"relatime", "atime", "nodiratime", "lazytime", "default_permissions"}
"""These speak to mount(8) or systemd, or ask for what cfs does anyway."""
_VALUED = ("config", "driver", "log")


@dataclass
class Options:
    flags: set[str] = field(default_factory=set)
    config: str | None = None
    driver: str = "auto"
    log: str | None = None
    recompress: bool = True

    @property
    def read_only(self) -> bool:
        return "ro" in self.flags

    def for_libfuse(self, store: Path) -> list[str]:
        # libfuse splits at commas and takes octal escapes, and pyfuse3 takes only ASCII.
        source = "".join(
            chr(b) if 32 < b < 127 and b not in b",\\" else f"\\{b:03o}" for b in os.fsencode(store)
        )
        return [
            f"fsname={source}",
            "subtype=cfs",
            "default_permissions",
            *sorted(self.flags & _FOR_THE_KERNEL),
        ]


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
        elif word in _FOR_THE_KERNEL | _FOR_OTHERS:
            word = "relatime" if word == "atime" else word
            options.flags -= {other for pair in _OPPOSITES.items() if word in pair for other in pair}
            options.flags.add(word)
        elif word == "remount":
            raise CfsError("a mount's options can't be changed while it runs; unmount it and mount it again")
        elif not (sloppy or name.startswith(("x-", "X-")) or (has_value and name in ("comment", "user"))):
            known = [*_FOR_THE_KERNEL, *_FOR_OTHERS, *_VALUED, "norecompress"]
            nearest = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else "`cfs mount --help` lists them"
            raise CfsError(f"there is no mount option {word!r}; {hint}")
    return options
