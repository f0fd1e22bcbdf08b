"""Data checks for several traits: outlying values, close pairs, coincident tips and the choice of scale.

The check of outlying values covers samples whose missing values or known errors rule out "+outliers".
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
lazy from scipy.special import ndtri, stdtrit

from dendropy_qbd._utils.arrays import Flags, Ints
from dendropy_qbd._utils.errors import TraitError
from dendropy_qbd._utils.notes.multivariate import (
    CLOSE_PAIRS,
    COUNTED_ONCE,
    OUTLYING_TRAIT_VALUES,
    TRAIT_LOG_SCALES_PREFERRED,
)
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.multivariate.checks import require_identifiable
from dendropy_qbd.data.multivariate.inputs import Inputs, Transforms
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.data.options import EXACT, validate_options
from dendropy_qbd.data.records import Records
from dendropy_qbd.data.study import Study
from dendropy_qbd.diagnostics.scale import create_scale_note
from dendropy_qbd.likelihood.multivariate.gaussian import MultivariateGaussianProblem, build_gaussian_problem
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit
from dendropy_qbd.likelihood.multivariate.processes import UnitBranches
from dendropy_qbd.models.hypotheses import SKEW_SENSITIVE_HYPOTHESES
from dendropy_qbd.optimize.multivariate.gaussian import fit_least_squares

_SIGNIFICANCE_LEVEL = 0.02  # Of each check on the whole table, with a Bonferroni correction.
_PILOT_NOISE = 0.1  # Tip variance in the pilot fit, as a fraction of the variance of the median terminal branch.
_MAX_REPORTED_VALUES = 5


def check_outlying_values(inputs: Inputs, fit: MultivariateFit) -> list[Note]:
    """Return a note on outlying values. Each is excluded before the next is sought, as it distorts its neighbors."""
    sample, problem = inputs.sample, fit.problem
    if sample.is_complete_and_exact or not isinstance(problem, MultivariateGaussianProblem) or not fit.converged:
        return []
    threshold = -ndtri(_SIGNIFICANCE_LEVEL / 2 / sample.value_count)
    excluded = np.zeros(sample.values.shape, dtype=bool)
    descriptions = []
    for _ in range(_MAX_REPORTED_VALUES):
        scores = np.abs(problem.compute_deleted_residuals(fit.params, excluded))
        node, trait = divmod(int(scores.argmax()), len(sample.traits))
        if scores[node, trait] < threshold:
            break
        excluded[node, trait] = True
        cell = f"{sample.traits[trait]!r} of {inputs.source.describe_node(node)}"
        descriptions.append(f"{cell} ({scores[node, trait]:.1f} sd)")
    return [OUTLYING_TRAIT_VALUES(model=problem.name, cells=", ".join(descriptions))] if descriptions else []


def _iter_nearest_pairs(parents: Ints, unit: UnitBranches, is_observed: Flags) -> Iterator[tuple[int, int, float]]:
    """Yield the closest observed nodes of each two sister clades, and the variance between them at a rate of 1."""
    # By node: the variance down to its nearest observed descendant, the decay along that path, and the descendant.
    nearest = {node: (0.0, 1.0, node) for node in np.flatnonzero(is_observed).tolist()}
    for node in range(len(parents) - 1, 0, -1):
        if node not in nearest:
            continue
        parent, (variance, decay, descendant) = int(parents[node]), nearest[node]
        path = variance + decay**2 * unit.noise[node], decay * unit.decay[node], descendant
        if sister_path := nearest.get(parent):
            yield descendant, sister_path[2], path[0] + sister_path[0]
        nearest[parent] = min(path, sister_path or path)


def _find_close_pairs(problem: MultivariateGaussianProblem, fit: MultivariateFit) -> dict[tuple[int, int], float]:
    """Return the largest standardized difference of each close pair of nodes that exceeds the threshold.

    Such a pair inflates the fitted rates and biases the slopes, which masks it. The differences are therefore
    standardized by a pilot fit with tip noise, in which no short branch has a large weight.
    """
    sample, shape = problem.sample, fit.params.shape[: len(problem.shapes)]
    unit = problem.process.compute_unit_branches(shape)
    branch_variances = unit.noise[sample.measured & (unit.noise > 0)]
    # The lower limit applies where most terminal branches are near zero.
    noise = _PILOT_NOISE * max(np.median(branch_variances) if len(branch_variances) else 0.0, unit.noise.mean())
    pilot = fit_least_squares(problem, shape, noise).params
    residuals = problem.values - problem.design @ pilot.coefficients[: problem.design.shape[1]]
    threshold = -stdtrit(sample.species_count - len(pilot.coefficients), _SIGNIFICANCE_LEVEL / 2 / sample.value_count)
    scores: dict[tuple[int, int], float] = {}
    for index, rate in enumerate(np.diag(pilot.rates)):
        for first, second, variance in _iter_nearest_pairs(sample.tree.parent, unit, problem.is_observed[:, index]):
            if variance < 2 * noise:
                deviation = math.hypot(math.sqrt(rate * variance), *sample.errors[[first, second], index])
                if (score := abs(residuals[first, index] - residuals[second, index]) / deviation) > threshold:
                    scores[first, second] = max(score, scores.get((first, second), 0.0))
    return scores


def check_close_pairs(inputs: Inputs, fit: MultivariateFit) -> list[Note]:
    """Return a note on close relatives that differ greatly, most extreme first, unless the model has tip noise."""
    problem = fit.problem
    if problem.has_noise:
        return []
    if not isinstance(problem, MultivariateGaussianProblem):
        multipliers = problem.compute_posterior(fit.params).multipliers
        assert multipliers is not None  # HiddenRates is the only mixture without noise.
        tree = replace(problem.sample.tree, length=problem.sample.tree.length * multipliers)
        problem = build_gaussian_problem("BM", replace(problem.sample, tree=tree))
    scores, labels = _find_close_pairs(problem, fit), inputs.source.display_labels
    pairs = sorted(scores, key=scores.__getitem__, reverse=True)
    if not pairs:
        return []
    first_tips, second_tips = (tuple(str(labels[node]) for node in nodes) for nodes in zip(*pairs, strict=True))
    return [CLOSE_PAIRS(model=fit.problem.name, tips=first_tips, relatives=second_tips)]


def _find_coincident_pairs(sample: Sample, trait_index: int) -> tuple[Ints, Ints, Flags]:
    """Pair each exact value of a trait with the first at zero distance. Return both nodes and whether they differ."""
    nodes = np.flatnonzero(~np.isnan(sample.values[:, trait_index]) & (sample.errors[:, trait_index] == 0))
    _, first, point = np.unique(sample.tree.anchor[nodes], return_index=True, return_inverse=True)
    is_later = nodes[first[point]] != nodes
    earlier, later = nodes[first[point]][is_later], nodes[is_later]
    observations = np.column_stack([sample.values[:, trait_index], sample.predictors])
    return earlier, later, np.count_nonzero(observations[earlier] != observations[later], axis=1) > 0


def find_coincident_conflict(inputs: Inputs) -> TraitError | None:
    """Return an error if coincident tips differ, which a model without noise cannot explain."""
    for trait_index, trait in enumerate(inputs.sample.traits):
        earlier, later, differs = _find_coincident_pairs(inputs.sample, trait_index)
        if differs.any():
            first, second = (inputs.source.describe_node(int(nodes[differs][0])) for nodes in (earlier, later))
            return TraitError(
                f"{first} and {second} are at zero distance on the tree but differ in {trait!r}"
                f"{' or the predictors' if inputs.on else ''}. Allow for measurement error with se or a model with "
                "'+noise', or give their branches a length."
            )
    return None


def drop_coincident_duplicates(inputs: Inputs) -> Inputs:
    """Drop duplicates of a trait whose coincident tips all agree: its likelihood is unbounded as the noise -> 0."""
    sample = inputs.sample
    is_duplicate = np.zeros(sample.values.shape, dtype=bool)
    for trait_index in range(len(sample.traits)):
        _, later, differs = _find_coincident_pairs(sample, trait_index)
        is_duplicate[later, trait_index] = not differs.any()
    if not is_duplicate.any():
        return inputs
    tips = tuple(str(inputs.source.display_labels[node]) for node in np.flatnonzero(is_duplicate.any(axis=1)))
    deduplicated = replace(sample, values=np.where(is_duplicate, np.nan, sample.values))
    require_identifiable(deduplicated, inputs.on.names if inputs.on else ())
    return replace(inputs, sample=deduplicated, notes=(*inputs.notes, COUNTED_ONCE(tips=tips)))


def _is_log_scale_better(inputs: Inputs, trait: str) -> bool:
    if (options := validate_options(EXACT, None, inputs.transforms[trait], "ml", 0.0)).transform:
        return False
    sample, index = inputs.sample, inputs.sample.traits.index(trait)
    column = enumerate(sample.values[:, index].tolist())
    values = {node: (value, value) for node, value in column if not math.isnan(value)}
    errors = {node: float(sample.errors[node, index]) for node in values}
    return bool(create_scale_note(Study(inputs.source, Records(trait, values, errors), options)))


def check_trait_scales(inputs: Inputs, fit: MultivariateFit) -> list[Note]:
    """Return a note on traits that, each fitted separately, fit better as logarithms.

    Skewed predictors could mislead this check, so with predictors it runs only for heavy-tailed models.
    """
    if inputs.on and fit.problem.hypothesis not in SKEW_SENSITIVE_HYPOTHESES:
        return []
    traits = [trait for trait in inputs.sample.traits if _is_log_scale_better(inputs, trait)]
    return [TRAIT_LOG_SCALES_PREFERRED(traits=tuple(traits))] if traits else []


def select_log_traits(inputs: Inputs, fit: MultivariateFit, transform: Transforms) -> list[str]:
    """Return the traits to fit again as logarithms, among those that `transform` does not name.

    `fit` is the selected model. With missing values or known errors no model has outliers, so outlying values count.
    """
    if isinstance(transform, str):
        return []
    if fit.problem.hypothesis not in SKEW_SENSITIVE_HYPOTHESES and not check_outlying_values(inputs, fit):
        return []
    explicit = {str(trait) for trait, _ in transform.items()} if isinstance(transform, Mapping | pd.Series) else set()
    return [trait for trait in inputs.sample.traits if trait not in explicit and _is_log_scale_better(inputs, trait)]
