"""Hidden regimes with no grid, compared with the same model at 101 levels."""

import tracemalloc
import warnings

import numpy as np

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, QBDWarning, compare, simulate

from .common import load_dataset, measure_seconds, measure_uncached, print_table, simulate_yule_tree

REAL_SETS = {"mammals": "body_mass", "ammonites": "log_diameter", "fishes": "log_length"}
TWO_OPTIMA = {"sigma2": 1.0, "alpha": 1.0, "theta_1": -1.5, "theta_2": 1.5, "switch": 0.15}
TWO_RATES = {"sigma2_1": 0.2, "sigma2_2": 2.0, "switch": 0.2}


def load_real_case(name):
    if data := load_dataset(name):
        trait = data[1][REAL_SETS[name]]
        return data[0], np.log(trait) if name == "mammals" else trait
    return None


def simulate_case(tip_count, model, params):
    tree = simulate_yule_tree(tip_count, np.random.default_rng(tip_count))
    return tree, simulate(tree, model, params, levels="exact", rng=tip_count).tips


def measure_both_fits(case_name, data, model):
    exact_seconds, exact = measure_seconds(lambda _: QBDTraitModel(*data, model, levels="exact").fit())
    grid_seconds, grid = measure_seconds(lambda _: QBDTraitModel(*data, model, levels=101).fit())
    return {
        "data": case_name,
        "model": model,
        "exact s": exact_seconds,
        "101 levels s": grid_seconds,
        "exact/grid": exact_seconds / grid_seconds,
        "exact": exact.log_likelihood,
        "grid": grid.log_likelihood,
    }


def measure_exact_fits():
    measure_both_fits("", simulate_case(20, "HiddenOptima", TWO_OPTIMA), "HiddenOptima")  # Compile the kernels.
    rows = [measure_both_fits(name, data, "HiddenRates") for name in REAL_SETS if (data := load_real_case(name))]
    rows += [
        measure_both_fits(name, data, "HiddenOptima")
        for name in ("mammals", "ammonites")
        if (data := load_real_case(name))
    ]
    for tip_count in (60, 120, 250):
        rows.append(
            measure_both_fits(
                f"{tip_count} simulated", simulate_case(tip_count, "HiddenOptima", TWO_OPTIMA), "HiddenOptima"
            )
        )
    print_table("Default fits with set-up, default bounds and roots, all cores", rows)
    if fishes := load_real_case("fishes"):
        total_seconds, _ = measure_seconds(
            lambda _: [GaussianTraitModel(*fishes, name).fit() for name in ("BM", "OU")], 7
        )
        print_table("BM and OU on the fishes, set up and fitted", [{"seconds": total_seconds}])


def measure_comparison(case_name, data):
    fit_seconds, _ = measure_seconds(lambda _: QBDTraitModel(*data, "HiddenOptima", levels="exact").fit())
    comparison_seconds, comparison = measure_seconds(lambda _: compare(*data, levels="exact", progress=False))
    return {
        "data": case_name,
        "HiddenOptima s": fit_seconds,
        "compare s": comparison_seconds,
        "ratio": comparison_seconds / fit_seconds,
        "best": comparison.best.name,
    }


def measure_exact_comparisons():
    measure_comparison("", simulate_case(20, "HiddenOptima", TWO_OPTIMA))  # Compile the kernels.
    rows = [measure_comparison(name, data) for name in ("mammals", "ammonites") if (data := load_real_case(name))]
    rows.append(measure_comparison("120 simulated", simulate_case(120, "HiddenOptima", TWO_OPTIMA)))
    print_table("The default exact comparison, against one of its models fitted alone, all cores", rows)


def measure_size(tip_count):
    model = QBDTraitModel(*simulate_case(tip_count, "HiddenRates", TWO_RATES), "HiddenRates", levels="exact")
    likelihood = measure_uncached(model.log_likelihood, list(TWO_RATES.values()), 1)
    fit_seconds, fit = measure_seconds(lambda _: model.fit())
    tracemalloc.start()
    model.gradient(TWO_RATES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "tips": tip_count,
        "checked likelihood s": likelihood,
        "fit s": fit_seconds,
        "gradient's peak MB": peak / 1e6,
        "gain over true parameters": fit.log_likelihood - model.log_likelihood(TWO_RATES),
    }


def measure_exact_scaling():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QBDWarning)
        measure_size(50)  # Compile the kernels.
        print_table(
            "Exact HiddenRates on pure-birth trees, all cores",
            [measure_size(tip_count) for tip_count in (1_000, 10_000, 100_000)],
        )
