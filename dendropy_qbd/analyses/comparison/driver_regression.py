"""The regression of a comparison's trait on its driver, for the verdict."""

import math
from collections.abc import Collection
from functools import partial
from warnings import catch_warnings

import numpy as np
import pandas as pd

from dendropy_qbd._utils.errors import QBDError, QBDWarning
from dendropy_qbd._utils.formatting import SIGNIFICANCE_LEVEL, format_number, format_p_clause, format_range
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.formula import Formula
from dendropy_qbd.data.formulas.matching import MatchedDesign, map_errors_to_nodes
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.selection.options import SearchOptions
from dendropy_qbd.selection.trait_policy import DriverRegression

from ..regression.fitting import RegressOptions, fit_matched
from ..regression.state import RegressionState

_FAST_MODELS = ("BM", "OU", "BM+noise", "OU+noise")


def _match_trait_and_driver(study: Study, driver: Study) -> MatchedDesign:
    """Build the design from the nodes at which both traits are measured, on their transformed scales."""
    nodes = np.flatnonzero(study.data.measured & driver.data.measured)
    table = pd.DataFrame({"trait": study.data.low[nodes], "driver": driver.data.low[nodes]})
    design = Design(Formula("trait ~ driver", list(table.columns)), table)
    if study.records.errors is None:  # The errors are estimated.
        return MatchedDesign(design, nodes, lambda *_: None)
    return MatchedDesign(design, nodes, partial(map_errors_to_nodes, study.data.known_errors[nodes]))


def _fit_regression(study: Study, driver: Study, fits: Collection[Fit], search: SearchOptions) -> RegressionState:
    """Fit as `regress` does, but with only `_FAST_MODELS` if none of `fits` is expensive."""
    options = RegressOptions(stem=study.options.stem, starts=search.starts, rng=search.rng, n_jobs=search.n_jobs)
    if study.records.errors is None:
        options["se"] = "estimate"
    has_expensive_model = any(
        fit.problem.has_heavy_tails or (fit.problem.is_driven and fit.problem.grid) for fit in fits
    )
    models = None if has_expensive_model else _FAST_MODELS
    with catch_warnings(action="ignore", category=QBDWarning):  # The warnings on the tree were already emitted.
        return fit_matched(study.source, _match_trait_and_driver(study, driver), models, options)


def regress_on_driver(study: Study, fits: Collection[Fit], search: SearchOptions) -> DriverRegression | None:
    """Regress the trait on the driver. Return None unless one of `fits` is a driven model."""
    if study.driver is None or not any(fit.problem.is_driven for fit in fits):
        return None
    trait, driver = study.trait_label, study.driver.trait_label
    failure_message = f"A regression of {trait} on {driver} could not test the slope."
    try:
        state = _fit_regression(study, study.driver, fits, search)
        slope = state.best.coefficients.iloc[1]
    except QBDError as error:
        return DriverRegression(None, f"{failure_message} {error}")
    if math.isnan(p_value := float(slope["p_value"])) or not state.best.converged:
        return DriverRegression(None, f"{failure_message} For the reason, run regress.")
    finding = f"does not show that {trait} changes"
    if p_value < SIGNIFICANCE_LEVEL:
        finding = f"shows that {trait} {'rises' if slope['estimate'] > 0 else 'falls'}"
    return DriverRegression(
        p_value < SIGNIFICANCE_LEVEL,
        f"A regression on {state.best.n:,} species, with residuals under {state.name}, {finding} with {driver}: the "
        f"slope is {format_number(slope['estimate'])} (95% interval {format_range(slope['lower'], slope['upper'])}; "
        f"{format_p_clause(p_value)}).",
    )
