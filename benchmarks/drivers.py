"""Driven models: one likelihood against SciPy's sparse exponential, its gradient, and the default comparison."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from dendropy_qbd import Driver, QBDTraitModel, compare, datasets
from dendropy_qbd.inference.fit import get_fit

from .common import load_dataset, measure_seconds, measure_uncached, print_table, restrict_to_one_thread

_CASES = {"DrivenRate": [0.6977, 0.08107, 0.08528], "DrivenOptimum": [0.6659, 0.123, 2.533, 0.6685, 0.08566]}
_COMPARISONS = {
    "mammals": ("home_range", "body_mass", "log"),
    "primates": ("log_gestation", "log_mass", None),
}


def _build_walk_generator(up, down):
    """Build the generator of one reflecting random walk."""
    jumps = sparse.diags([up[:-1], down[1:]], [1, -1])
    return jumps - sparse.diags(np.asarray(jumps.sum(axis=1)).ravel())


def compute_reference_log_likelihood(problem, values):
    """Compute the log-likelihood by `expm_multiply`. Driver level d and trait level y are state d × levels + y."""
    data, driver = problem.data, problem.driver.data
    levels, phases = data.grid.levels, driver.grid.levels
    up, down = np.broadcast_to(problem.model.compute_jump_rates(values[:-1], data.grid), (2, levels, phases))
    rates = np.full(phases, values[-1] / (2 * driver.grid.width**2))
    generator = sparse.block_diag(list(map(_build_walk_generator, up.T, down.T, strict=True))) + sparse.kron(
        _build_walk_generator(rates, rates), sparse.eye(levels)
    )
    partials, total = np.ones((len(data.tree), phases * levels)), 0.0
    for node in range(len(data.tree) - 1, 0, -1):
        if data.known[node]:
            state = driver.grid.level_of(driver.low[node]) * levels + data.grid.level_of(data.low[node])
            partials[node] = np.arange(phases * levels) == state
        message = expm_multiply(generator.tocsr() * data.tree.length[node], partials[node])
        partials[data.tree.parent[node]] *= message / message.max()
        total += np.log(message.max())
    return total + np.log(partials[0].mean()) - problem.log_widths


def measure_driven_likelihood():
    tree, traits = datasets.load("mammals")
    driver, rows = Driver(np.log(traits["body_mass"]), bounds=(-2, 11)), []
    with restrict_to_one_thread():
        for name, values in _CASES.items():
            model = QBDTraitModel(tree, np.log(traits["home_range"]), name, bounds=(-8, 10), driver=driver)
            result, package_seconds = model.evaluate(values), measure_uncached(model.log_likelihood, values)
            baseline_seconds, value = measure_seconds(
                lambda _, fit=result: compute_reference_log_likelihood(get_fit(fit).problem, fit.params.to_numpy())
            )
            rows.append(
                {
                    "model": name,
                    "seconds": package_seconds,
                    "times faster than expm_multiply": baseline_seconds / package_seconds,
                    "difference": abs(value - result.log_likelihood),
                    "gradient, in likelihoods": measure_uncached(model.gradient, values) / package_seconds,
                }
            )
    print_table("One likelihood on the mammals, with 101 × 41 states, on one thread", rows)


def measure_driven_comparisons():
    rows = []
    for name, (trait, driver, transform) in _COMPARISONS.items():
        if dataset := load_dataset(name):
            tree, table = dataset
            options = {"driver": Driver(table[driver], transform=transform), "transform": transform}
            elapsed, result = measure_seconds(
                lambda _, tree=tree, values=table[trait], options=options: compare(tree, values, **options)
            )
            rows.append(
                {"data": name, "models": len(result.table), "seconds": elapsed, "verdict": result.verdict.model}
            )
    print_table("The default comparison with a driver, on both cores", rows)
