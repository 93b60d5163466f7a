"""The papers' codecs beside the papers' own figures, in bits a byte on whole files."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

from cfs import codecs

from . import BenchError, data, report


class Published(NamedTuple):
    """A paper's table: a column for each codec, and a row for each Calgary file."""

    source: str
    codecs: tuple[str, ...]
    files: Mapping[str, tuple[float, ...]]
    means: tuple[float, ...]


BELL = Published(
    source='Bell, Witten and Cleary, "Modeling for Text Compression", Table 4',
    codecs=("ppm-c", "lzb", "dmc"),
    files={
        "bib": (2.11, 3.17, 2.28),
        "book1": (2.48, 3.86, 2.51),
        "book2": (2.26, 3.28, 2.25),
        "geo": (4.78, 6.17, 4.77),
        "news": (2.65, 3.55, 2.89),
        "obj1": (3.76, 4.26, 4.56),
        "obj2": (2.69, 3.14, 3.06),
        "paper1": (2.48, 3.22, 2.90),
        "paper2": (2.45, 3.43, 2.68),
        "pic": (1.09, 1.01, 0.94),
        "progc": (2.49, 3.08, 2.98),
        "progl": (1.90, 2.11, 2.17),
        "progp": (1.84, 2.08, 2.22),
        "trans": (1.77, 2.12, 2.11),
    },
    means=(2.48, 3.18, 2.74),
)
BELL_OTHERS = Published(
    source=f"{BELL.source}, continued",
    codecs=("digm", "huff", "dafc", "adsm", "word", "mtf"),
    files={
        "bib": (6.42, 5.24, 3.84, 3.87, 2.19, 3.12),
        "book1": (5.52, 4.56, 3.68, 3.80, 2.70, 2.97),
        "book2": (5.61, 4.83, 3.92, 3.95, 2.51, 2.66),
        "geo": (7.84, 5.70, 4.64, 5.47, 5.06, 5.80),
        "news": (6.03, 5.23, 4.35, 4.35, 3.08, 3.29),
        "obj1": (7.92, 6.06, 5.16, 5.00, 4.50, 5.30),
        "obj2": (6.41, 6.30, 5.77, 4.41, 4.34, 4.40),
        "paper1": (5.80, 5.04, 4.20, 4.09, 2.58, 3.12),
        "paper2": (5.50, 4.65, 3.85, 3.84, 2.39, 2.86),
        "pic": (8.00, 1.66, 0.90, 1.03, 0.89, 1.09),
        "progc": (6.25, 5.26, 4.43, 4.20, 2.71, 3.17),
        "progl": (6.30, 4.81, 3.61, 3.67, 1.90, 2.31),
        "progp": (6.10, 4.92, 3.85, 3.73, 1.92, 2.34),
        "trans": (6.78, 5.58, 4.11, 3.88, 1.91, 2.87),
    },
    means=(6.46, 4.99, 4.02, 3.95, 2.76, 3.24),
)
HOANG = Published(
    source='Hoang, Long and Vitter, "Dictionary Selection using Partial Matching", Table 2',
    codecs=("lz77", "lz77-pm", "lzw", "lzw-pm", "lzfg", "lzfg-pm"),
    files={
        "bib": (2.85, 2.68, 3.22, 2.61, 2.69, 2.44),
        "book1": (3.44, 3.32, 3.17, 2.74, 3.57, 3.28),
        "book2": (2.98, 2.84, 3.06, 2.55, 3.05, 2.78),
        "geo": (6.71, 6.96, 5.79, 6.51, 5.65, 5.63),
        "news": (3.51, 3.42, 3.62, 3.18, 3.42, 3.25),
        "obj1": (5.11, 5.24, 5.05, 5.14, 4.06, 4.32),
        "obj2": (3.51, 3.40, 4.08, 3.42, 3.10, 3.04),
        "paper1": (3.24, 3.14, 3.62, 3.08, 2.94, 2.74),
        "paper2": (3.20, 3.05, 3.38, 2.94, 3.02, 2.80),
        "paper3": (3.52, 3.43, 3.65, 3.30, 3.27, 3.05),
        "paper4": (3.94, 3.89, 3.98, 3.69, 3.55, 3.41),
        "paper5": (4.02, 3.98, 4.20, 3.86, 3.61, 3.49),
        "paper6": (3.34, 3.25, 3.77, 3.19, 3.00, 2.80),
        "pic": (2.01, 2.01, 0.94, 0.98, 0.92, 0.93),
        "progc": (3.28, 3.22, 3.72, 3.18, 2.89, 2.74),
        "progl": (2.44, 2.31, 2.95, 2.37, 1.95, 1.80),
        "progp": (2.42, 2.34, 3.00, 2.40, 1.91, 1.81),
        "trans": (2.31, 2.12, 3.16, 2.31, 1.79, 1.67),
    },
    means=(3.44, 3.37, 3.58, 3.19, 3.02, 2.89),
)
ESCAPE_METHODS = ("ppm-a", "ppm-b", "ppm-c", "ppm-d")

# Raita and Teuhola's texts are not public, so Calgary files of the same kinds stand in for them.
PREDICTORS = ("predict-a", "predict-b", "predict-c")
SAMPLE_SIZE = 30_000
STAND_INS = {
    "English": ((4.58, 3.48, 3.14), ("book1", "book2", "paper1", "paper2")),
    "Pascal": ((2.75, 2.36, 1.73), ("progp",)),
}


def bits_per_byte(name: str, content: bytes) -> float:
    """Return the density of the codec `name` on `content`, having checked that it decodes."""
    codec = codecs.get(name)
    payload = codec.encode(content)
    if codec.decode(payload, len(content)) != content:
        raise BenchError(f"{name} did not decode its own payload")
    return 8 * len(payload) / len(content)


def _measure(names: tuple[str, ...], files: Mapping[str, bytes]) -> dict[str, list[float]]:
    report.progress(", ".join(names))
    return {file: [bits_per_byte(name, content) for name in names] for file, content in files.items()}


def _means(rows: Mapping[str, list[float]]) -> list[float]:
    return [fmean(column) for column in zip(*rows.values(), strict=True)]


def _compare(paper: Published) -> None:
    ours = _measure(paper.codecs, data.calgary(paper.files))
    ours["mean"] = _means(ours)
    theirs = {**paper.files, "mean": paper.means}
    rows = [
        [file, *(f"{our:.2f} ({their:.2f})" for our, their in zip(ours[file], theirs[file], strict=True))]
        for file in ours
    ]
    excess = (f"{our / their - 1:+.1%}" for our, their in zip(ours["mean"], paper.means, strict=True))
    report.heading(paper.source)
    report.table(["file", *paper.codecs], [*rows, ["difference", *excess]])


def _escape_methods() -> None:
    ours = _measure(ESCAPE_METHODS, data.calgary())
    ours["mean"] = _means(ours)
    report.heading("The escape methods of PPM at order 3")
    report.table(["file", *ESCAPE_METHODS], ([file, *map("{:.2f}".format, ours[file])] for file in ours))


def _predictors() -> None:
    rows: list[list[object]] = []
    for kind, (theirs, names) in STAND_INS.items():
        samples = {name: content[:SAMPLE_SIZE] for name, content in data.calgary(names).items()}
        rows.append([f"their {kind}", *(f"({figure:.2f})" for figure in theirs)])
        rows.extend([name, *figures] for name, figures in _measure(PREDICTORS, samples).items())
    report.heading('Raita and Teuhola, "Predictive Encoding in Text Compression", Table 1')
    report.table([f"first {SAMPLE_SIZE:,} bytes", *PREDICTORS], rows)


TABLES = {
    "bell": lambda: _compare(BELL),
    "bell-others": lambda: _compare(BELL_OTHERS),
    "escapes": _escape_methods,
    "hoang": lambda: _compare(HOANG),
    "raita": _predictors,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--table", action="append", choices=TABLES, help="print this table; default: all")


def run(args: argparse.Namespace) -> None:
    report.note("Bits a byte with default options; the papers' figures are in brackets.")
    for name in args.table or TABLES:
        TABLES[name]()
