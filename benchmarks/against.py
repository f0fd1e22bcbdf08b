"""`python -m benchmarks.against REV` times the working tree against a commit, and checks that their values agree."""

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from .common import ROOT, print_table

TOLERANCE = 1e-6  # Loose enough for a search that stops one iteration earlier.


def unpack_revision(revision, directory):
    command = ["git", "archive", "--format=zip", revision, "dendropy_qbd"]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if process.returncode:
        sys.exit(f"Cannot unpack {revision!r}: {process.stderr.decode(errors='replace').strip()}")
    with zipfile.ZipFile(io.BytesIO(process.stdout)) as archive:
        archive.extractall(directory)


def run_workload(checkout, report, name_filter):
    """Run the current workload on the package in `checkout`, which as the working directory is first on the path."""
    command = [sys.executable, "-m", "benchmarks.workload", report, name_filter]
    subprocess.run(command, cwd=checkout, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    measurements = json.loads(report.read_text())
    if not Path(measurements["package"]).parent.samefile(checkout / "dendropy_qbd"):
        sys.exit(f"Python imported {measurements['package']}, not the package in {checkout}.")
    return measurements["tasks"]


def is_close(old, new):
    return len(old) == len(new) and np.allclose(new, old, rtol=TOLERANCE, atol=TOLERANCE)


def compare_rounds(task_name, rounds):
    old_seconds = min(old[task_name]["seconds"] for old, _ in rounds)
    new_seconds = min(new[task_name]["seconds"] for _, new in rounds)
    return {
        "task": task_name,
        "old ms": 1e3 * old_seconds,
        "new ms": 1e3 * new_seconds,
        "new/old": new_seconds / old_seconds,
        "values agree": all(is_close(old[task_name]["values"], new[task_name]["values"]) for old, new in rounds),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", metavar="REV", help="a commit, tag or branch")
    parser.add_argument("--rounds", type=int, default=2, help="how often old and new alternate (default: 2)")
    parser.add_argument("--only", default="", metavar="TEXT", help="run only the tasks whose name contains TEXT")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1.")
    rounds = []
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        unpack_revision(arguments.revision, directory)
        report = directory / "report.json"
        for _ in range(arguments.rounds):
            old = run_workload(directory, report, arguments.only)
            new = run_workload(ROOT, report, arguments.only)
            rounds.append((old, new))
    rows = [compare_rounds(task_name, rounds) for task_name in new]
    if not rows:
        sys.exit(f"No task name contains {arguments.only!r}.")
    print_table(f"The working tree against {arguments.revision}, best times", rows)
    if not all(row["values agree"] for row in rows):
        sys.exit("Some values differ.")


if __name__ == "__main__":
    main()
