"""Session and doctest configuration. The test fixtures are in tests/conftest.py."""

import gc

import matplotlib as mpl
import pytest

mpl.use("agg")

GC_THRESHOLD = 50_000


def pytest_collection_finish():
    """Freeze the modules and collected tests, which live until exit, so that the garbage collector skips them."""
    gc.freeze()
    gc.set_threshold(GC_THRESHOLD)


@pytest.fixture(autouse=True)
def _doctest_working_directory(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
