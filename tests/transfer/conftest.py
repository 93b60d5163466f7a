import json

import pytest

from cfs.cli import main


@pytest.fixture
def run(capsys):
    """Run a command in this process, check its exit status, and return its JSON, or else its error."""

    def run(*arguments, status=0):
        capsys.readouterr()
        found = main([*map(str, arguments), "--json"])
        out, error = capsys.readouterr()
        assert found == status, out + error
        return json.loads(out) if out else error

    return run


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    return tmp_path / "source"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
