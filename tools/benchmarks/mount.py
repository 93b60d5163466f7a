"""Runs each workload on cfs and its peers in turn, for several rounds, and reports medians and ratios."""

from __future__ import annotations

import argparse
import sqlite3
import subprocess
from collections import defaultdict
from itertools import product
from statistics import median

from . import BenchError, data, filesystems, host, options, report
from .workloads import FOR_ALL, FOR_CFS, Figure, Inputs, measure

Samples = dict[str, list[float]]
"""One figure's value in each round, by filesystem."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_selection(parser, "--workloads", [*FOR_ALL, *FOR_CFS])
    options.add_selection(parser, "--filesystems", filesystems.WRITABLE)
    parser.add_argument("--rounds", type=options.count, default=3, help="default: %(default)s")
    parser.add_argument(
        "--size", type=options.size, default="248M", help="of the large file (default: %(default)s)"
    )
    options.add_host(parser)


def run(args: argparse.Namespace) -> None:
    data.corpus_folder("silesia")
    results: dict[Figure, Samples] = defaultdict(lambda: defaultdict(list))
    failures: dict[tuple[str, str], str] = {}
    with host.prepared(args) as machine:
        names = [name for name in args.filesystems if _can_run(machine, name)]
        if not names:
            raise BenchError("none of the filesystems can run here")
        inputs = Inputs(machine, args.size)
        # The filesystems take turns within a round, so that a noisy minute hits them all alike.
        for number, workload, name in product(range(args.rounds), args.workloads, names):
            if (workload, name) in failures:
                continue
            try:
                with filesystems.blank(machine, filesystems.WRITABLE[name]) as fs:
                    for figure, value in measure(workload, fs, inputs):
                        results[figure][name].append(value)
                        report.progress(
                            f"round {number + 1}, {name}: {figure.work}: {report.number(value)} {figure.unit}"
                        )
            except (BenchError, OSError, sqlite3.Error, subprocess.CalledProcessError) as error:
                failures[workload, name] = str(error)
        titles = [machine.filesystem_type() if name == "backing" else name for name in names]

    report.note(
        f"Medians of {args.rounds} round(s), with a large file of {args.size / data.MB:.0f} MB. "
        f"The last columns are about {titles[0]}: how far its rounds spread, "
        "and how many times better than a peer it is."
    )
    report.table(
        ["work", "unit", *titles, "spread", "against peer", "target"],
        (_row(figure, samples, names) for figure, samples in results.items()),
        labels=2,
    )
    for (workload, name), reason in failures.items():
        report.note(f"{workload} failed on {name}: {reason}")
    if failures:
        raise BenchError("some workloads failed; the reasons are below the table")


def _can_run(machine: host.Host, name: str) -> bool:
    try:
        with filesystems.mounted(machine, filesystems.WRITABLE[name]):
            return True
    except BenchError as error:
        report.note(f"{name} can't run here: {error}")
        return False


def _row(figure: Figure, samples: Samples, names: list[str]) -> list[object]:
    medians = {name: median(values) for name, values in samples.items()}
    subject = names[0]
    spread = against = None
    if medians.get(subject):
        rounds = samples[subject]
        spread = f"{(max(rounds) - min(rounds)) / medians[subject]:.0%}" if len(rounds) > 1 else None
        if figure.peer in medians:
            ours, theirs = medians[subject], medians[figure.peer]
            better = report.ratio(ours, theirs) if figure.is_rate else report.ratio(theirs, ours)
            against = f"{better} {figure.peer}"
    target = f"{figure.target}x {figure.peer}" if figure.target else None
    return [figure.work, figure.unit, *map(medians.get, names), spread, against, target]
