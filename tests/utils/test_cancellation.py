import signal
import subprocess
import sys
import threading
import time

import pytest

from dendropy_qbd._utils.cancellation import (
    MAX_OPERATIONS_PER_CALL,
    Cancelled,
    map_in_threads,
    raise_if_cancelled,
    split_work,
)

from ..support import ROOT, mark_long

# Each workload defines `compute(size)`. At size 0 it only compiles the kernels; at size 1 it runs for a long time.
WORKLOADS = {
    "exact engine": """
def compute(size):
    tree = parse_newick("((a:1,b:1):1,(c:1,d:1):1,e:1);")
    ranges = {name: (-5.0 - index, 5.0) for index, name in enumerate("abcde")}
    model = qbd.QBDTraitModel(tree, ranges, "HiddenRates", levels="exact")
    model.log_likelihood([3e-6 if size else 0.5, 1.0, 0.5])
""",
    "mixture engine": """
def compute(size):
    tip_count, rng = 600 if size else 12, np.random.default_rng(0)
    tree = parse_newick(generate_random_newick(rng, tip_count))
    table = pd.DataFrame(rng.standard_t(3, (tip_count, 8)), index=[f"t{index}" for index in range(tip_count)])
    qbd.multivariate(tree, table.add_prefix("x").iloc[:, : 8 if size else 2], "HiddenRates", n_jobs=1)
""",
}
SCRIPT = """
import signal, sys, warnings
import numpy as np, pandas as pd
import dendropy_qbd as qbd
from dendropy_qbd._utils.workers import map_parallel
from tests.support import generate_random_newick, parse_newick
warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)
{workload}
compute(0)
print("ready", flush=True)
map_parallel(compute, [1, 1], {thread_count})
"""


@pytest.mark.parametrize("thread_count", [*mark_long(1), 2])
@pytest.mark.parametrize("workload", ["exact engine", *mark_long("mixture engine")])
def test_sigint_ends_the_process_within_two_seconds(workload, thread_count):
    script = SCRIPT.format(workload=WORKLOADS[workload], thread_count=thread_count)
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n", process.stderr.read()
            time.sleep(0.7)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=2) == -signal.SIGINT, process.stderr.read()
        finally:
            process.kill()


def test_split_work_covers_every_item_in_bounded_chunks():
    expected = [slice(0, 4), slice(4, 8), slice(8, 10)]
    assert list(split_work(10, MAX_OPERATIONS_PER_CALL / 4)) == expected
    assert list(split_work(10, MAX_OPERATIONS_PER_CALL / 4, reverse=True)) == expected[::-1]
    assert list(split_work(2, 10 * MAX_OPERATIONS_PER_CALL)) == [slice(0, 1), slice(1, 2)]


def test_an_exception_cancels_the_workers_of_a_nested_pool():
    started, cancelled = threading.Event(), threading.Event()

    def poll_until_cancelled(_):
        started.set()
        try:
            for _ in range(1000):
                raise_if_cancelled()
                time.sleep(0.01)
        except Cancelled:
            cancelled.set()

    def run_item(index):
        if index:
            return map_in_threads(poll_until_cancelled, [0], 1)
        started.wait()
        raise ValueError("first item")

    with pytest.raises(ValueError, match="first item"):
        map_in_threads(run_item, [0, 1], 2)
    assert cancelled.wait(5)
    raise_if_cancelled()
