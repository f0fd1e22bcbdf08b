"""The `compare` command on the largest real tree, from files to the report."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from dendropy_qbd import read_tree

from .common import LARGE_DATA, load_dataset, measure_seconds, print_table

_TRAIT = "log_length"
_MAX_REPORT_SIZE = 1e7  # Bytes. The usual limit for an email attachment.


def _run_compare(*flags):
    files = [LARGE_DATA / "fishes.nwk", "--traits", LARGE_DATA / "fishes.csv"]
    command = [sys.executable, "-m", "dendropy_qbd", "compare", *files, "--trait", _TRAIT, "--levels", "101", *flags]
    return measure_seconds(lambda _: subprocess.run(command, check=True, capture_output=True, text=True))


def _check_outputs(directory, stderr):
    ranked = pd.read_csv(directory / "comparison.csv")
    assert ranked["converged"].all()
    assert ranked["model"][0] == "HiddenRates"
    assert "from the grid" in stderr, "101 levels are too coarse for so many tips"
    assert (directory / "report.html").stat().st_size < _MAX_REPORT_SIZE
    assert all(node.annotations.get_value(f"{_TRAIT}_mean") for node in read_tree(directory / "ancestors.nex"))


def measure_command():
    if not load_dataset("fishes"):
        return
    base_seconds, _ = _run_compare()
    with tempfile.TemporaryDirectory() as directory:
        output_seconds, process = _run_compare("--out", directory)
        _check_outputs(Path(directory), process.stderr)
    row = {"seconds": base_seconds, "with --out": output_seconds, "ratio": output_seconds / base_seconds}
    print_table("The compare command on the fishes, on a grid and both cores", [row])
