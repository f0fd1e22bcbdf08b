"""`python -m benchmarks.comparisons [REV]` times the default exact comparison on real traits, against REV."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from .against import unpack_revision
from .common import ROOT, load_dataset, print_table
from .real_traits import OTHER_JOBS, TRAITS


def run_job(checkout, job, workers, timeout):
    """Run one job. A job that exceeds `timeout` is recorded as taking exactly that long."""
    command = [sys.executable, "-m", "benchmarks.real_traits", job, str(workers)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, cwd=checkout, env=environment, stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()  # Wait until the kernels are compiled.
        try:
            process.wait(timeout)
        except subprocess.TimeoutExpired:
            process.kill()
            return {"seconds": timeout, "log_likelihoods": {}, "competitive": []}
        return json.loads(process.stdout.read())


def measure_job(job, directory, timeout):
    old, one_core, two_cores = (
        run_job(checkout, job, n, timeout) for checkout, n in ((directory, 1), (ROOT, 1), (ROOT, 2))
    )
    log_likelihood_gains = [
        one_core["log_likelihoods"][name] - old["log_likelihoods"][name] for name in old["competitive"]
    ]
    row = {"job": job, "old s": old["seconds"], "new s": one_core["seconds"], "on two cores": two_cores["seconds"]}
    row |= {
        "old/new": old["seconds"] / one_core["seconds"],
        "min gain in a competitive model": min(log_likelihood_gains, default=None),
    }
    print(row, file=sys.stderr)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", metavar="REV", nargs="?", default="90baaeb")
    parser.add_argument("--timeout", type=float, default=60.0, help="seconds, after which a job is stopped")
    arguments = parser.parse_args()
    if not load_dataset("frogs"):
        return
    with tempfile.TemporaryDirectory() as name:
        unpack_revision(arguments.revision, Path(name))
        rows = [measure_job(job, Path(name), arguments.timeout) for job in TRAITS]
        other_rows = [measure_job(job, Path(name), arguments.timeout) for job in OTHER_JOBS]
    old, one_core, two_cores = (sum(row[column] for row in rows) for column in ("old s", "new s", "on two cores"))
    times = [row["new s"] for row in rows]
    print_table(f"The default exact comparison, on one thread, against {arguments.revision}", rows)
    totals = {
        "old/new": old / one_core,
        "one core/two": one_core / two_cores,
        "slowest/median": max(times) / statistics.median(times),
    }
    print_table("All the traits", [totals])
    print_table("Other jobs", other_rows)


if __name__ == "__main__":
    main()
