"""The speed of a regression of a binary or count response."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

from dendropy_qbd import regress, simulate
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.likelihood.latent import FINEST_RESOLUTION

from .common import load_dataset, measure_seconds, print_table, restrict_to_one_thread, simulate_yule_tree

_POINT_COUNTS = (10**4, 10**5, 10**6)
_SEED_COUNT = 4


def _measure_fit_seconds(tree, formula, table, family, repeats):
    """Time a fit, including its standard errors."""
    return measure_seconds(lambda _: regress(tree, formula, table, family=family).coefficients, repeats)[0]


def _measure_songbirds():
    if not (data := load_dataset("songbirds")):
        return
    (tree, table), predictors = data, "log(wing) + log(mass)"
    elapsed = _measure_fit_seconds(tree, f"I(migration > 1) ~ {predictors}", table, "binary", 5)
    continuous_seconds = measure_seconds(
        lambda _: regress(tree, f"migration ~ {predictors}", table, "Lambda").coefficients, 5
    )[0]
    print_table(
        "Migration in the songbirds",
        [{"seconds": elapsed, "time ratio to a continuous Lambda": elapsed / continuous_seconds}],
    )


def _simulate_case(tip_count):
    """Simulate two predictors, and a residual with variance 1, of which 0.7 is inherited."""
    rng = np.random.default_rng(tip_count)
    tree = simulate_yule_tree(tip_count, rng)
    rate = {"sigma2": 1 / tree.max_distance_from_root()}
    table = pd.DataFrame({name: simulate(tree, "BM", rate, root=0.0, rng=rng).tips for name in "abr"})
    value = table["a"] - 0.5 * table["b"] + rng.normal(0.7**0.5 * table["r"], 0.3**0.5)
    return tree, table.assign(binary=value > value.median(), count=rng.poisson(np.exp(1 + value)))


def _measure_scaling():
    rows = []
    for tip_count in (100, 1000, 10_000):
        tree, table = _simulate_case(tip_count)
        for family in ("binary", "count"):
            elapsed = _measure_fit_seconds(tree, f"{family} ~ a + b", table, family, 3 if tip_count < 10_000 else 1)
            rows.append(
                {"family": family, "tips": tip_count, "seconds": elapsed, "ms per tip": 1e3 * elapsed / tip_count}
            )
    print_table("Two predictors on a Yule tree", rows)


def _to_orthant_integral(regression):
    """Return the upper limits and the covariance of the normal integral that is the likelihood."""
    tree, design, fraction = (
        regression.fit.study.data.tree,
        regression.basis.design,
        regression.fit.params["lambda"],
    )
    nodes, branches = regression.basis.nodes[:, None], np.arange(1, len(tree))
    is_descendant = (branches <= nodes) & (nodes < tree.subtree_end[branches])
    shared_depth = (is_descendant * tree.length[branches]) @ is_descendant.T / tree.depth.max()
    covariance, signs = (
        fraction * shared_depth + (1 - fraction) * np.diag(np.diag(shared_depth)),
        2 * design.response - 1,
    )
    return signs * (design.matrix @ regression.estimates), covariance * np.outer(signs, signs)


def _compare_with_scipy():
    if not (data := load_dataset("shorebirds")):
        return
    (regression,) = get_state(regress(data[0], "I(mating == 'PA') ~ log(female_mass)", data[1])).best.tree_fits
    problem, values, (limits, covariance) = (
        regression.fit.problem,
        regression.fit.values,
        _to_orthant_integral(regression),
    )
    finest = problem.build_evaluation(values, FINEST_RESOLUTION).run()
    package_seconds, value = measure_seconds(lambda _: problem.compute_log_likelihood(values), 21)
    rows = [{"method": "pruning", "seconds": package_seconds, "time ratio": 1.0, "error": f"{abs(value - finest):.0e}"}]
    for points in _POINT_COUNTS:
        errors = []

        def integrate(seed, points=points, errors=errors):
            normal = multivariate_normal(cov=covariance, seed=seed, maxpts=points, abseps=0, releps=0)
            errors.append(np.log(normal.cdf(limits)) - finest)

        elapsed, error = measure_seconds(integrate, _SEED_COUNT)[0], np.sqrt(np.mean(np.square(errors)))
        method = f"SciPy, {points:,} points"
        rows.append(
            {"method": method, "seconds": elapsed, "time ratio": elapsed / package_seconds, "error": f"{error:.0e}"}
        )
    print_table(
        "One log-likelihood of the shorebirds, and its root mean square distance from that of finer lattices", rows
    )


def measure_discrete_responses():
    with restrict_to_one_thread():
        tree, table = _simulate_case(50)
        _measure_fit_seconds(tree, "binary ~ a", table, "binary", 1)  # Compile the kernels.
        _measure_songbirds()
        _measure_scaling()
        _compare_with_scipy()
