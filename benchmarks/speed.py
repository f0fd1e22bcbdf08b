"""`python -m benchmarks.speed [REV]` prints the speed of the default exact comparison. It needs a quiet machine.

It measures the real traits against REV and on one and two cores, the compile time, and the tail latency.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import joblib
import numpy as np

from dendropy_qbd import QBDWarning, compare

from .against import unpack_revision
from .common import ROOT, load_dataset, print_table
from .real_traits import ALL_TRAITS
from .trust import TRUTHS, simulate_data

SECTIONS = "traits", "compiling", "tail"
SLOW_SECONDS = 10.0
FIRST_RUN = (
    "import dendropy_qbd as q; t = q.datasets.load('mammals').tree;"
    "q.compare(t, 'home_range', levels='exact', transform='log', n_jobs=1)"
)


def run_python(checkout, *arguments, **environment):
    """Run Python in `checkout`. The working directory is first on the path, so only the package comes from there."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True, text=True).stdout


def measure_traits(old):
    runs = {"old": (old, "1"), "new": (ROOT, "1"), "two cores": (ROOT, "2")}
    times = {
        case_name: json.loads(
            run_python(checkout, "-m", "benchmarks.real_traits", ALL_TRAITS, workers).splitlines()[-1]
        )
        for case_name, (checkout, workers) in runs.items()
    }
    rows = [{"trait": trait} | {case_name: times[case_name][trait] for case_name in runs} for trait in times["new"]]
    print_table("The default exact comparison, in seconds", rows)
    totals = {case_name: sum(entry.values()) for case_name, entry in times.items()}
    ratios = {"new/old": totals["new"] / totals["old"], "one core/two": totals["new"] / totals["two cores"]}
    print_table("All the traits", [totals | ratios])


def measure_compile_seconds(checkout):
    def measure_run(cache):
        start = time.perf_counter()
        run_python(checkout, "-c", FIRST_RUN, NUMBA_CACHE_DIR=cache)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as cache:
        first = measure_run(cache)
        return first - measure_run(cache)


def compare_compile_times(old):
    old_seconds, new_seconds = measure_compile_seconds(old), measure_compile_seconds(ROOT)
    print_table(
        "Compiling for the first comparison, in seconds",
        [{"old": old_seconds, "new": new_seconds, "new/old": new_seconds / old_seconds}],
    )


def measure_cpu_seconds(truth, tips, replicate):
    tree, trait, regimes, _ = simulate_data(truth, tips, replicate)
    start = time.process_time()
    compare(tree, trait, levels="exact", regimes=regimes, progress=False)
    return time.process_time() - start


def measure_tail_latency(replicates):
    warnings.simplefilter("ignore", QBDWarning)
    sets = [(truth, tips, replicate) for replicate in range(replicates) for truth in TRUTHS for tips in (50, 200)]
    with joblib.parallel_config(n_jobs=1):
        measure_cpu_seconds(*sets[0])  # Compile the kernels.
        times = np.array([measure_cpu_seconds(*entry) for entry in sets])
    row = {
        "sets": len(sets),
        "median": np.median(times),
        "slowest": times.max(),
        "slow": int((times > SLOW_SECONDS).sum()),
    }
    print_table(f"Simulated sets, in CPU seconds. The slow ones take over {SLOW_SECONDS:g}", [row])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", metavar="REV", nargs="?", default="27a743e")
    parser.add_argument("--parts", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--replicates", type=int, default=15, help="of each truth and size, for the tail")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        old = Path(name)
        unpack_revision(arguments.revision, old)
        if "traits" in arguments.parts and load_dataset("frogs"):
            measure_traits(old)
        if "compiling" in arguments.parts:
            compare_compile_times(old)
    if "tail" in arguments.parts:
        measure_tail_latency(arguments.replicates)


if __name__ == "__main__":
    main()
