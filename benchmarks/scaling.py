"""Time and memory as the tree grows."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from dendropy_qbd import QBDTraitModel, QBDWarning, simulate

from . import baselines
from .common import get_peak_bytes, measure_seconds, measure_uncached, print_table, simulate_yule_tree


def measure_size(tip_count):
    """Measure one tree size. Call it in a new process, because the peak memory is per process."""
    warnings.simplefilter("ignore", QBDWarning)
    tree = simulate_yule_tree(tip_count, np.random.default_rng(0))
    params = dict(zip(("alpha", "beta", "r1", "r2", "r3", "r4", "r5"), (0.9, 0.5, 4, 2, 0.5, 2, 4), strict=True))
    model = QBDTraitModel(
        tree, simulate(tree, "QBD4", params, bounds=(0, 1), root=0.5, rng=0).tips, "QBD4", bounds=(0, 1)
    )
    likelihood_seconds = measure_uncached(model.log_probability, list(params.values()), 3)
    fit_seconds, fit = measure_seconds(lambda _: model.fit())
    states_seconds = measure_seconds(lambda _: fit.ancestral_states())[0]
    peak_gigabytes = get_peak_bytes() / 1e9
    return {
        "tips": tip_count,
        "likelihood s": likelihood_seconds,
        "µs per tip": 1e6 * likelihood_seconds / tip_count,
        "fit s": fit_seconds,
        "ancestors s": states_seconds,
        "peak GB": peak_gigabytes,
        "converged": fit.converged,
        "gain over true parameters": fit.log_likelihood - model.log_likelihood(params),
        "expm_multiply/ours": measure_seconds(baselines.build_sparse_baseline(fit))[0] / likelihood_seconds
        if tip_count <= 10_000
        else np.nan,
    }


def measure_scaling():
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print_table("QBD4 on simulated trees, all cores", list(pool.map(measure_size, (1_000, 10_000, 100_000))))
