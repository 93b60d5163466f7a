"""List the codecs that a policy or --codec can name."""

import argparse

from . import common

EXAMPLES = """  cfs codecs
  cfs codecs --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from ..codecs import SPECS

    if args.json:
        listed = [
            {
                "name": spec.name,
                "id": spec.id,
                "group": "paper" if spec.from_paper else "tier",
                "summary": spec.summary,
                "dictionary": spec.takes_dictionary,
                "options": {
                    o.name: {"default": o.standard, "min": o.least, "max": o.most} for o in spec.options
                },
            }
            for spec in SPECS.values()
        ]
        common.print_json({"codecs": listed})
        return
    for title, from_paper in (
        ("The tiers, from fast to dense:", False),
        ("\nThe papers' methods, for study:", True),
    ):
        print(title)
        rows = [("", spec.name, spec.summary) for spec in SPECS.values() if spec.from_paper == from_paper]
        common.print_table(rows, "<<<")
