"""`python -m tools.benchmarks [SUITE] [options]`: picks the suite and runs it."""

from __future__ import annotations

import argparse
import importlib
import signal
import sys
from pathlib import Path

from . import BenchError, data, report

SUITES = {
    "codecs": "size and speed of each codec beside lz4, zstd and PPMd",
    "media": "the codecs for pictures and sound beside FLAC, JPEG-LS and JBIG",
    "papers": "the classic methods beside their published figures",
    "mount": "speed of a mount beside ext4, btrfs and gocryptfs",
    "density": "size of a store beside btrfs, squashfs and tar.xz",
    "scale": "time and memory with many files and with large ones",
    "snapshots": "what making snapshots and living with them costs",
    "commands": "what commands, rebuilding the index and metadata cost as a store grows",
    "estimate": "the error of `cfs estimate` against real imports",
    "bucket": "a store in an S3 bucket beside JuiceFS",
    "cluster": "recompression on one and two Dask workers, and how many one writer could feed",
}
USUAL = ("codecs", "mount", "density")


def _overview() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:11}{summary}" for name, summary in SUITES.items())
    parser = argparse.ArgumentParser(
        prog="tools/bench",
        description=f"Measure cfs and print Markdown tables.\n\nsuites:\n{listing}",
        epilog="`tools/bench SUITE --help` lists a suite's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "suite", nargs="?", choices=SUITES, metavar="SUITE", help=f"default: {', '.join(USUAL)}"
    )
    _add_corpus(parser)
    return parser


def _add_corpus(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--corpus",
        type=Path,
        metavar="DIR",
        help="the folder with calgary/ and silesia/ (default: $CFS_CORPUS, else ../shared/corpus)",
    )


def _run_suite(name: str, options: list[str]) -> None:
    # Imported late: each suite has peers of its own, and one that is missing must not stop the others.
    suite = importlib.import_module(f"{__package__}.{name}")
    parser = argparse.ArgumentParser(prog=f"tools/bench {name}", description=SUITES[name])
    _add_corpus(parser)
    suite.add_arguments(parser)
    args = parser.parse_args(options)
    if args.corpus:
        data.use_corpus(args.corpus)
    report.heading(f"{name}: {SUITES[name]}", level=1)
    report.note(report.machine())
    suite.run(args)


def main(argv: list[str]) -> int:
    # Suites unmount in `finally` blocks, which a default SIGTERM or SIGHUP would skip.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        if argv and argv[0] in SUITES:
            _run_suite(argv[0], argv[1:])
        else:
            args = _overview().parse_args(argv)
            for name in [args.suite] if args.suite else USUAL:
                _run_suite(name, [f"--corpus={args.corpus}"] if args.corpus else [])
    except BenchError as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
