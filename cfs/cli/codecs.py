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
                "group": spec.group,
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
    for title, group in (
        ("The tiers, from fast to dense:", "tier"),
        ("\nFor pictures and sound, which the tiers try by themselves:", "media"),
        ("\nThe papers' methods, for study:", "paper"),
    ):
        print(title)
        rows = [("", spec.name, spec.summary) for spec in SPECS.values() if spec.group == group]
        common.print_table(rows, "<<<")
