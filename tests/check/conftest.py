import shutil

import pytest

from cfs.store.store import create

from ..store.stores import BLOCK, fill


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "store"
    create(path, BLOCK)
    return path, fill(path)


@pytest.fixture
def filled(original, tmp_path):
    """A closed store of several packs that holds `expected`."""
    return shutil.copytree(original[0], tmp_path / "store")


@pytest.fixture
def expected(original):
    return original[1]
