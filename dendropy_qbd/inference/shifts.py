"""The posterior probability of a phase change or jump on each branch, and which branches have strong evidence.

The report and the figure both use this module, so they agree.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.histories import PhaseChanges
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Settings, compute_information_criteria

from .ancestors import build_branch_table
from .fit import Fit

_DIGITS = 9  # Rounding must not decide between changes that are equally likely.
_RARE_THRESHOLD = 1e-6  # Below this, the expected count equals the probability, and avoids cancellation in 1 - P(none).
_CERTAINTY_THRESHOLD = 1 - 1e-12  # Above this, rounding error dominates the prior odds.


def _compute_change_probability(changes: PhaseChanges) -> Floats:
    expected = changes.expected_counts.sum(axis=(1, 2))
    return np.where(expected < _RARE_THRESHOLD, expected, changes.probability)


def _compute_prior_probability(fit: Fit) -> Floats:
    """Compute the probability of a change with nothing observed, not even a phase.

    The phase at a branch's start then follows from the root's prior, so the odds ratio is a true Bayes factor. The
    whole chain is propagated, as a QBD's phase may change with its jumps, and so differently at its bounds.
    """
    problem = fit.problem
    if problem.painting is not None:  # Its changes are assumed, so there is no evidence to weigh.
        return np.full(len(problem.data.tree), np.nan)
    root = problem.data.root
    if problem.grid and problem.root.rule in (RootRule.ESTIMATED, RootRule.OBSERVED, RootRule.FITZJOHN):
        # On a grid its level is kept, like any other estimate, but not what the data say of its phase.
        root = np.asarray(problem.draw_fitted_root(fit.values, np.random.default_rng(0))).sum(axis=1)
    values = np.delete(fit.values, problem.slope_slice)  # Predictors go with the data.
    prior_problem = problem.with_data(problem.data.drop_observations(problem.data.tree, root))
    return _compute_change_probability(prior_problem.compute_phase_changes(values))


def _compute_bayes_factor(posterior: Floats, prior: Floats) -> Floats:
    """Compute the Bayes factor: NaN where the prior is 0 or 1, and inf where the posterior is 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = posterior / prior * (1 - prior) / (1 - posterior)
    return np.where((prior > 0) & (prior < _CERTAINTY_THRESHOLD), factor, np.nan)


def build_change_table(
    branches: pd.DataFrame, changes: PhaseChanges, labels: Sequence[int | str | None], prior: Floats
) -> pd.DataFrame:
    """Build the table of changes from `build_branch_table`'s, indexed by child node in preorder, likeliest first."""
    by_kind = changes.expected_counts.reshape(len(branches), -1)
    expected, posterior = by_kind.sum(axis=1), _compute_change_probability(changes)
    fractions = by_kind / np.where(expected > 0, expected, 1.0)[:, None]
    source, target = np.divmod(fractions.round(_DIGITS).argmax(axis=1), len(labels))
    table = branches[["node"]].assign(probability=posterior, expected=expected)
    labels_or_none = np.array([*labels, None], dtype=object)
    for column, phases in (("from", source), ("to", target)):
        table[column] = pd.Series(labels_or_none[np.where(expected > 0, phases, -1)], dtype=object)
    table = table.join(branches.drop(columns="node"))
    table["prior"], table["bayes_factor"] = prior, _compute_bayes_factor(posterior, prior)
    return table.iloc[1:].sort_values("probability", ascending=False, kind="stable")


def build_shift_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `shifts()`. Only a change of phase has a `from` and a `to`."""
    problem, tree = fit.problem, fit.study.data.tree
    labels = [None] * len(problem.phase_labels) if problem.has_jumps else problem.phase_labels
    branches = build_branch_table(fit.study.source, tree)
    table = build_change_table(branches, fit.changes, labels, _compute_prior_probability(fit))
    if problem.has_jumps:
        means = fit.transformed_states["mean"].to_numpy()
        table["change"] = (means - means[tree.parent])[table.index]
    return table


# `benchmarks/shifts.py` measures these three.
STRONG_BAYES_FACTOR = 150.0  # Many branches are tested. The usual 20 gives far more false positives, and few true ones.
_MIN_PROBABILITY = 0.5  # A very short branch next to a shift has its Bayes factor, but a low probability.
MIN_AICC_DIFFERENCE = 6.0  # In AICc.

_DIRECTIONS = {  # For an increase, and for a decrease.
    Role.RATE: ("slower to faster", "faster to slower"),
    Role.OPTIMUM: ("lower to higher optimum", "higher to lower optimum"),
    Role.TREND: ("lower to higher trend", "higher to lower trend"),
    Role.MEAN_REVERSION: ("weaker to stronger mean reversion", "stronger to weaker mean reversion"),
}


class EventTerms(NamedTuple):
    """What the events on the branches are called."""

    event: str
    full_name: str
    plural: str
    hypothesis: str


REGIME_TERMS = EventTerms("shift", "change of regime", "changes of regime", "regimes")
JUMP_TERMS = EventTerms("jump", "jump", "jumps", "jumps")


def get_event_terms(fit: Fit) -> EventTerms:
    return JUMP_TERMS if fit.problem.has_jumps else REGIME_TERMS


class ShiftEvidence(NamedTuple):
    branches: pd.DataFrame
    """The rows of `shifts()`, strongest evidence first, with `is_tip`, `direction` and `stands_out`."""
    baseline: str | None
    """A model with one regime and no jumps that the fit does not clearly beat. No branch is supported then."""
    terms: EventTerms = REGIME_TERMS

    @property
    def supported_branches(self) -> pd.DataFrame:
        return self.branches[self.branches["stands_out"]]


def _iter_models_without_shifts(problem: Problem) -> Iterator[Problem]:
    for nested, _ in problem.list_nested_problems():
        if len(nested.phase_labels) == 1 and not nested.has_jumps:
            yield nested
        yield from _iter_models_without_shifts(nested)


def _find_competitive_baseline(fit: Fit) -> str | None:
    """Find the best model without shifts that `fit` does not clearly beat.

    Bayes factors assume that the regimes are real. Optima fitted to Brownian motion can give factors of hundreds.
    """
    if fit.settings is None:  # User-supplied parameters cannot be overfitted.
        return None
    problem, values = fit.problem.trait_problem, fit.problem.get_trait_values(fit.values)

    def get_fixed_values(model: Problem) -> dict[str, float]:
        return {name: value for name, value in fit.fixed.items() if name in model.names}

    def compute_aicc(model: Problem, log_likelihood: float) -> float:
        k = model.count_estimated_parameters(get_fixed_values(model))
        return compute_information_criteria(log_likelihood, k, fit.n).aicc

    fit_aicc = compute_aicc(problem, problem.refine_resolution(values).compute_log_likelihood(values))
    fitter, competitive = Fitter(), {}
    for nested in _iter_models_without_shifts(problem):
        try:
            score = compute_aicc(nested, fitter.fit(nested, Settings(fixed=get_fixed_values(nested))).log_likelihood)
        except ModelError:  # The data are impossible under this model.
            continue
        if not score - fit_aicc >= MIN_AICC_DIFFERENCE:  # Also true if there are too few values for an AICc.
            competitive[nested.name] = score
    return min(competitive, key=competitive.__getitem__, default=None)


def _describe_direction(fit: Fit, source: int | str, target: int | str) -> str:
    """Describe how the parameters change from regime `source` to regime `target`."""
    values = {(p.role, p.regime): fit.params[p.name] for p in fit.problem.parameters}
    phrases = []
    for role, (increase, decrease) in _DIRECTIONS.items():
        before, after = (values.get((role, str(label))) for label in (source, target))
        if before is not None and after is not None and before != after:
            phrases.append(increase if after > before else decrease)
    phases = f"{source} → {target}"
    return f"{', '.join(phrases)} ({phases})" if phrases else phases


def _describe_directions(fit: Fit, shifts: pd.DataFrame) -> list[str]:
    if fit.problem.has_jumps:
        return ["jump up" if change > 0 else "jump down" if change < 0 else "" for change in shifts["change"]]
    kinds = list(zip(shifts["from"], shifts["to"], strict=True))
    directions = {kind: _describe_direction(fit, *kind) for kind in set(kinds) if kind[0] is not None}
    return [directions.get(kind, "") for kind in kinds]


def build_shift_evidence(shifts: pd.DataFrame, baseline: str | None, terms: EventTerms = REGIME_TERMS) -> ShiftEvidence:
    """Mark and rank the branches in `shifts`, which is the table of `shifts()` with `is_tip` and `direction`."""
    is_strong = (shifts["bayes_factor"] >= STRONG_BAYES_FACTOR) & (shifts["probability"] > _MIN_PROBABILITY)
    branches = shifts.assign(stands_out=is_strong & (baseline is None))
    return ShiftEvidence(branches.sort_values("bayes_factor", ascending=False, kind="stable"), baseline, terms)


def compute_shift_evidence(fit: Fit) -> ShiftEvidence:
    shifts = build_shift_table(fit)
    shifts = shifts.assign(is_tip=fit.study.data.tree.is_tip[shifts.index], direction=_describe_directions(fit, shifts))
    return build_shift_evidence(shifts, _find_competitive_baseline(fit), get_event_terms(fit))
