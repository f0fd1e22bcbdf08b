"""`python -m benchmarks [SECTION ...]` prints every speed figure. With no section, it runs them all."""

import sys
import warnings

from dendropy_qbd import QBDWarning

from . import (
    command,
    discrete_speed,
    drivers,
    exact,
    fits,
    interval_ends,
    likelihoods,
    painted,
    regressions,
    reliability,
    scaling,
    several_speed,
    start_up,
)

SECTIONS = {
    "likelihood": likelihoods.measure_likelihood,
    "high_rates": likelihoods.measure_high_rates,
    "fishes": likelihoods.measure_fishes,
    "fits": fits.measure_fits,
    "reliability": reliability.measure_reliability,
    "interval_ends": interval_ends.check_interval_endpoints,
    "exact_fits": exact.measure_exact_fits,
    "exact_comparisons": exact.measure_exact_comparisons,
    "exact_scaling": exact.measure_exact_scaling,
    "painted": painted.measure_painted_models,
    "predictors": regressions.measure_predictors,
    "regression_growth": regressions.measure_scaling,
    "regression_additions": regressions.measure_additions,
    "regression_peers": regressions.compare_with_peers,
    "discrete_responses": discrete_speed.measure_discrete_responses,
    "driven_likelihood": drivers.measure_driven_likelihood,
    "driven_comparisons": drivers.measure_driven_comparisons,
    "several_comparisons": several_speed.measure_comparisons,
    "several_growth": several_speed.measure_scaling,
    "several_peers": several_speed.compare_with_peers,
    "scaling": scaling.measure_scaling,
    "whole_command": command.measure_command,
    "start_up": start_up.measure_startup,
    "phytools": likelihoods.compare_with_phytools,
}


def main(names):
    for name in names:
        if name not in SECTIONS:
            sys.exit(f"There is no section {name!r}. The sections are {', '.join(SECTIONS)}.")
    warnings.simplefilter("ignore", QBDWarning)
    for name in names or SECTIONS:
        SECTIONS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
