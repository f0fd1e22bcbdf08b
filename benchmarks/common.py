"""Timing, data and printing."""

import contextlib
import statistics
import sys
import time
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dendropy_qbd import datasets, read_traits, read_tree, tree_from_edges

ROOT = Path(__file__).parent.parent
LARGE_DATA = ROOT.parent / "shared" / "data"
PAPER = pd.read_csv(ROOT / "dendropy_qbd" / "data" / "datasets" / "paper_tables.csv")


def measure_seconds(task, repeats=1):
    """Return the median time of `task(repeat)`, and its last result."""
    times = []
    for repeat in range(repeats):
        start = time.perf_counter()
        result = task(repeat)
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


@contextlib.contextmanager
def restrict_to_one_thread():
    with threadpool_limits(1), joblib.parallel_config(n_jobs=1):
        yield


def measure_uncached(function, params, repeats=7):
    """Time `function` at slightly different parameters on each call, so that no cache is hit."""
    function(params)
    return measure_seconds(lambda repeat: function(np.array(params) * (1 - 1e-9 * (1 + repeat))), repeats)[0]


def get_peak_bytes():
    """Return the peak resident memory of this process."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def load_dataset(name):
    """Return the tree and the table, or None for a data set that is not on this machine."""
    if name in datasets.NAMES:
        return datasets.load(name)
    if not (LARGE_DATA / f"{name}.nwk").exists():
        print(f"Skipped: the {name} data are not distributed with the project.")
        return None
    return read_tree(LARGE_DATA / f"{name}.nwk"), read_traits(LARGE_DATA / f"{name}.csv")


def simulate_yule_tree(tip_count, rng):
    """Simulate a pure-birth tree with a speciation rate of 1."""
    lineages, births, edges, current_time = [1, 2], {1: (0, 0.0), 2: (0, 0.0)}, [], 0.0
    while True:
        current_time += rng.exponential(1 / len(lineages))
        if len(lineages) == tip_count:
            break
        index = rng.integers(len(lineages))
        node, left, right = lineages[index], len(births) + 1, len(births) + 2
        edges.append((births[node][0], node, current_time - births[node][1]))
        births[left] = births[right] = node, current_time
        lineages[index] = left
        lineages.append(right)
    return tree_from_edges(edges + [(births[node][0], node, current_time - births[node][1]) for node in lineages])


def print_table(title, rows):
    def format_number(value):
        return f"{value:.4f}" if value < -1 else np.format_float_positional(value, 3, fractional=False, trim="-")

    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format=format_number, na_rep='-')}", flush=True)
