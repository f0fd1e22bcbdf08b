"""How far default fits of `Jumps` end below many random starts: `python -m benchmarks.jump_optima [SIMULATION_COUNT]`.

With no argument it runs the real traits. The reference searches are one with `START_COUNT` starts on the approximation,
and `DIRECT_START_COUNT` random starts on the likelihood itself, which do not share the approximation's errors.
"""

import math
import sys
import warnings

import numpy as np

from dendropy_qbd import QBDTraitModel, QBDWarning, simulate
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.optimize.search.local import maximize_from_points
from dendropy_qbd.optimize.search.objective import StoppingCriteria
from dendropy_qbd.optimize.search.transformed_objective import Coordinates, TransformedObjective

from .common import load_dataset, print_table, simulate_yule_tree
from .real_traits import TRAITS, load_trait
from .reliability import REAL

START_COUNT, DIRECT_START_COUNT = 40, 4
MODELS = ("Jumps", "Jumps+noise")
TIP_COUNT = 349


def load_real_traits():
    for case_name in TRAITS:
        if load_dataset(case_name.split(".")[0]):
            yield case_name, *load_trait(case_name)
    for name, trait, transform in REAL:
        if data := load_dataset(name):
            yield f"{name}.{trait}", data[0], np.log(data[1][trait]) if transform else data[1][trait]


def simulate_trait(seed):
    """Return a tree and a trait with diffusion, noise, and jumps of two sizes, whose likelihood has several optima."""
    rng = np.random.default_rng(seed)
    tree = simulate_yule_tree(TIP_COUNT, rng)
    mean_length = tree.length() / (2 * TIP_COUNT - 2)
    trait = rng.normal(0, rng.uniform(0, 0.6), TIP_COUNT)
    for jumps_per_branch, jump_sd in ((rng.uniform(0.002, 0.01), rng.uniform(4, 10)), (rng.uniform(0.3, 2), 1.0)):
        params = {"sigma2": 0.1 / mean_length, "jump_rate": jumps_per_branch / mean_length, "jump_sd": jump_sd}
        trait = trait + simulate(tree, "Jumps", params, levels="exact", root=0.0, rng=rng).tips
    return tree, trait


def search_directly(problem, rng):
    """Return the checked log-likelihood at the best of the random starts, which are stratified by `jump_rate`."""
    coordinates, scales = Coordinates(problem, {}, {}), problem.scales
    strata = (np.arange(DIRECT_START_COUNT) + rng.random(DIRECT_START_COUNT)) / DIRECT_START_COUNT
    rates = 10 ** (3 * strata - 2.7) / problem.data.mean_branch_length
    fractions, noise = rng.uniform(0.05, 0.9, (2, DIRECT_START_COUNT))
    columns = (
        fractions * scales.sigma2,
        rates,
        np.sqrt((1 - fractions) * scales.sigma2 / rates),
        noise * scales.sd / 5,
    )
    points = coordinates.to_point(np.column_stack(columns[: len(problem.names)]))
    runs = maximize_from_points(
        TransformedObjective(problem.to_coarse(), coordinates, 1, ProgressMonitor()),
        points,
        "trust-BFGS",
        StoppingCriteria(30, 1e-2, 0.5),
    )
    best = max(runs, key=lambda run: run.value)
    return (
        TransformedObjective(problem, coordinates, 1, ProgressMonitor()).compute_value(best.point)
        if best.value > -math.inf
        else best.value
    )


def measure_shortfalls(cases):
    for case_name, tree, trait in cases:
        for name in MODELS:
            model = QBDTraitModel(tree, trait, name, levels="exact")
            default = model.fit(n_jobs=1)
            multistart = model.fit(starts=START_COUNT, rng=1, n_jobs=1).log_likelihood
            direct = search_directly(get_fit(default).problem, np.random.default_rng(0))
            value = default.log_likelihood
            yield {
                "trait": case_name,
                "model": name,
                "default": value,
                "multistart gain": multistart - value,
                "direct gain": direct - value,
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore", QBDWarning)
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 0)
    simulated = [(f"seed {seed}", *simulate_trait(seed)) for seed in seeds]
    print_table(
        "Log units by which the reference searches exceed the default",
        list(measure_shortfalls(simulated or load_real_traits())),
    )
