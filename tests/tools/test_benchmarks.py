"""The benchmarks' own machinery, on a corpus made here. No figure is judged."""

import os
import random
import subprocess
import sys
import zipfile

import pytest

from tools.benchmarks import data
from tools.benchmarks.workloads import FOR_ALL


@pytest.fixture
def bench(tmp_path):
    (tmp_path / "silesia").mkdir()
    (tmp_path / "scratch").mkdir()
    with zipfile.ZipFile(tmp_path / "silesia/text.zip", "w") as archive:
        archive.writestr("text", " ".join(map(str, range(100_000))))

    def run(*arguments, **env):
        command = [sys.executable, "-m", "tools.benchmarks", *arguments]
        command += ["--keep-cache", f"--scratch={tmp_path}/scratch"]
        env = os.environ | {"CFS_CORPUS": str(tmp_path)} | env
        done = subprocess.run(command, cwd=data.CHECKOUT, env=env, capture_output=True, text=True)
        assert not os.listdir(tmp_path / "scratch")
        return done

    return run


def test_no_block_of_a_stream_comes_twice():
    stream = data.Stream(random.Random(0).randbytes(1 << 16))
    blocks = [bytes(block) for block in stream.chunks(8 << 20, 4096)]
    assert len(set(blocks)) == (8 << 20) // 4096
    assert b"".join(blocks) == b"".join(stream.chunks(8 << 20))


@pytest.mark.parametrize("workload", FOR_ALL)
def test_each_workload_gives_a_row(bench, workload):
    done = bench("mount", "--size=1M", "--rounds=1", "--filesystems=backing", "--workloads", workload)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("\n| ") >= 3


def test_a_peer_that_cannot_run_is_reported_and_the_rest_go_on(bench, tmp_path):
    (tmp_path / "gocryptfs").write_text("#!/bin/sh\necho out of order >&2\nexit 1\n")
    (tmp_path / "gocryptfs").chmod(0o755)
    options = ["--size=1M", "--workloads=write", "--filesystems", "backing", "gocryptfs"]
    done = bench("mount", *options, PATH=f"{tmp_path}:{os.environ['PATH']}")
    assert "gocryptfs can't run here" in done.stdout
    assert "out of order" in done.stdout
    assert "| write in 1 MiB calls" in done.stdout


def test_a_missing_corpus_is_explained(bench, tmp_path):
    done = bench("mount", f"--corpus={tmp_path}/nowhere")
    assert done.returncode == 1
    assert done.stderr.startswith(f"bench: the Silesia corpus is not at {tmp_path}/nowhere/silesia")


def test_scale_gives_a_column_for_each_size(bench):
    done = bench("scale", "--filesystem=backing", "--files", "10", "20", "--entries", "--sizes", "1M")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in done.stdout.splitlines()]
    assert ["backing", "10", "20", "growth"] in rows
    assert ["backing", "1 MiB", "growth"] in rows


def test_density_reports_and_draws(bench, tmp_path):
    pytest.importorskip("matplotlib")
    done = bench("density", "--data=silesia", "--peers=tar.xz", f"--chart={tmp_path}/chart.svg", "--codecs")
    assert "| tar.xz" in done.stdout
    assert ">tar.xz<" in (tmp_path / "chart.svg").read_text()


def test_estimate_gives_an_error_for_each_codec(bench):
    done = bench("estimate", "--data=silesia", "--codecs", "lzss", "ppm")
    (row,) = [line for line in done.stdout.splitlines() if line.startswith("| silesia")]
    assert row.count("%") == 2


@pytest.mark.once
def test_commands_give_their_costs(bench):
    done = bench("commands", "--files=10", "--size=1M", "--parts", "commands", "recompress", "rebuild")
    assert done.returncode == 0, done.stderr
    assert "| fsck " in done.stdout
    assert "MB read" in done.stdout
