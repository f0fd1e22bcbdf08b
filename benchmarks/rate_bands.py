"""`python -m benchmarks.rate_bands [REPLICATES]`: how often the band of the rate through time covers the true rate."""

import argparse
import warnings

import numpy as np

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, QBDWarning, simulate
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.rates import compute_rate_curve

from .common import print_table, simulate_yule_tree
from .shifts import paint_clade

TIP_COUNT = 100
FAST_CLADE = {"sigma2_fast": 10.0, "sigma2_slow": 1.0}
# The truth and its parameters, and the model that is fitted.
CASES = [("EB", [1.0, -4.0], "EB"), ("BMS", FAST_CLADE, "BMS"), ("BMS", FAST_CLADE, "HiddenRates")]


def measure_coverage(case, replicate):
    """Return the fraction of time slices that the band covers, or NaN if there is no band."""
    truth, params, fitted = CASES[case]
    rng = np.random.default_rng([case, replicate])
    tree = simulate_yule_tree(TIP_COUNT, rng)
    tree.scale_edges(1 / tree.max_distance_from_root())
    regimes = paint_clade(tree, TIP_COUNT) if truth == "BMS" else None
    trait = simulate(tree, truth, params, regimes=regimes, rng=rng).tips
    true_model = GaussianTraitModel(tree, trait, truth, regimes=regimes)
    model = true_model if fitted == truth else QBDTraitModel(tree, trait, fitted, levels="exact")
    true_rates = compute_rate_curve(get_fit(true_model.evaluate(params))).mean
    curve = compute_rate_curve(get_fit(model.fit(n_jobs=1, progress=False)))
    return np.nan if np.isnan(curve.lower).any() else ((curve.lower <= true_rates) & (true_rates <= curve.upper)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("replicates", type=int, nargs="?", default=200)
    warnings.simplefilter("ignore", QBDWarning)
    rows = []
    for case, (truth, _, fitted) in enumerate(CASES):
        fractions = np.array([measure_coverage(case, replicate) for replicate in range(parser.parse_args().replicates)])
        rows.append(
            {"truth": truth, "fitted": fitted, "no band": np.isnan(fractions).sum(), "covered": np.nanmean(fractions)}
        )
    print_table("The 95% band of the rate through time", rows)


if __name__ == "__main__":
    main()
