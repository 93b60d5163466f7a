"""Run by the first release: print all that it offers, as JSON, with an example of each way to call it."""

import argparse
import inspect
import json
import sys
from importlib import metadata
from pathlib import Path


def public_api():
    """Map each public name to its parameters, and a class to its bases too. Both releases run this."""
    import cfs

    names = {name: getattr(cfs, name) for name in [*cfs.__all__, "__version__"]}
    names |= {f"codecs.{name}": getattr(cfs.codecs, name) for name in ("names", "get", "Codec", "CodecError")}
    for name, kind in (("Filesystem", cfs.Filesystem), ("codecs.Codec", cfs.codecs.Codec)):
        methods = inspect.getmembers(kind, inspect.isfunction)
        names |= {f"{name}.{key}": value for key, value in methods if key[0] != "_" or key.startswith("__e")}

    def parameters(value):
        return [
            [one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
            for one in (inspect.signature(value).parameters.values() if inspect.isfunction(value) else ())
        ]

    return {
        name: {
            "parameters": parameters(value),
            "bases": [base.__name__ for base in getattr(value, "__mro__", ())],
        }
        for name, value in names.items()
    }


def calls_of(parser):
    def values(action):
        return list(action.choices or ["1"])

    actions = [action for action in parser._actions if action.dest != "help"]
    places = [action for action in actions if not action.option_strings]
    least = [values(action)[0] for action in places if action.nargs not in ("*", "?")]
    yield least
    for action in actions:
        if not action.option_strings:
            if action.choices:
                yield from ([value] for value in values(action))
            elif action.nargs in ("*", "+"):
                yield [*least, "more", "paths"]
        for flag in action.option_strings:
            tails = [[]] if action.nargs == 0 else [[value] for value in values(action)]
            yield from ([*least, flag, *tail] for tail in tails)


def command_lines():
    from cfs.cli import build_parser

    (commands,) = (one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    return [[name, *call] for name, parser in commands.choices.items() for call in calls_of(parser)]


def helper_lines():
    from cfs.cli import helpers

    def stop(parser, _status):
        raise StopIteration(list(calls_of(parser)))

    helpers._parse, found = stop, {}
    for entry in metadata.distribution("cfs").entry_points:
        if entry.module == helpers.__name__:
            try:
                entry.load()()
            except StopIteration as stopped:
                found[entry.name] = stopped.value
    return found


def offer():
    import cfs.config
    from cfs.fuse import options

    distribution = metadata.distribution("cfs")
    return {
        "api": public_api(),
        "commands": command_lines(),
        "helpers": helper_lines(),
        "scripts": [entry.name for entry in distribution.entry_points],
        "extras": distribution.metadata.get_all("Provides-Extra"),
        "mount_options": sorted(options._FOR_THE_KERNEL | options._FOR_OTHERS),
        "policies": {
            path.stem: path.read_text() for path in Path(cfs.config.__file__).parent.glob("shipped/*")
        },
    }


if __name__ == "__main__":
    json.dump(offer(), sys.stdout)
