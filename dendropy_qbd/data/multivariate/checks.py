"""Validate that a rate matrix can be estimated from the traits."""

from itertools import combinations

import numpy as np

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import TraitError, format_items
from dendropy_qbd._utils.formatting import format_count

from .sample import Sample

_COLLINEARITY_TOLERANCE = 1e-6  # The fraction of a trait's sd that the other columns must leave unexplained.
_MIN_WEIGHT = 1e-5  # The smallest weight with which a standardized trait counts as part of a sum.
_MAX_SPAN = 1e60  # Squares and their products must stay within floating point.
_MIN_RELATIVE_SPAN = 1e-11


def _standardize_columns(columns: Floats) -> Floats:
    centered = columns - columns.mean(axis=0)
    norms = np.linalg.norm(centered, axis=0)
    return centered / np.where(norms, norms, 1.0)


def _find_collinear_columns(columns: Floats) -> Flags | None:
    """Return a mask of the columns of which the last is an affine function, or None if it is independent."""
    scaled = _standardize_columns(columns)
    others, last = scaled[:, :-1], scaled[:, -1]
    weights = np.linalg.lstsq(others, last, rcond=None)[0]
    return np.abs(weights) > _MIN_WEIGHT if np.linalg.norm(last - others @ weights) < _COLLINEARITY_TOLERANCE else None


def require_variation(trait: str, values: Floats) -> None:
    present = values[~np.isnan(values)]
    if len(present) < 2:
        raise TraitError(
            f"The trait {trait!r} has fewer than two values on the tree ({len(present)}). Check the column and the "
            "names, or leave it out with columns=."
        )
    if not (span := np.ptp(present)):
        raise TraitError(f"The trait {trait!r} is constant. Leave it out with columns=.")
    if not (1 / _MAX_SPAN < span < _MAX_SPAN and span > _MIN_RELATIVE_SPAN * np.abs(present).max()):
        raise TraitError(
            f"The trait {trait!r} spans {present.min():.17g} to {present.max():.17g}, too wide or too narrow to "
            "compute with. Rescale it, or subtract its mean."
        )


def _require_enough_species(sample: Sample) -> None:
    trait_count, coefficient_count = len(sample.traits), sample.design.shape[1]
    if sample.species_count < trait_count + coefficient_count:
        predictor_count = coefficient_count - 1
        predictor_clause = f" and {format_count(predictor_count, 'predictor column')}" if predictor_count else ""
        raise TraitError(
            f"{sample.species_count} species are too few for {format_count(trait_count, 'trait')}{predictor_clause} "
            f"({format_items(sample.traits)}): that takes at least {trait_count + coefficient_count}, and several "
            "times as many to be of use. Choose fewer traits with columns=."
        )


def _require_identifiable_slopes(sample: Sample, present: Flags, predictor_names: tuple[str, ...]) -> None:
    for trait, rows in zip(sample.traits, present.T, strict=True):
        predictors = _standardize_columns(sample.predictors[rows])
        slope_count = len(predictor_names)
        if rows.sum() <= slope_count + 1 or np.linalg.matrix_rank(predictors, _COLLINEARITY_TOLERANCE) < slope_count:
            raise TraitError(
                f"The {rows.sum()} species that have {trait!r} cannot distinguish the effects of "
                f"{format_items(predictor_names)}, as when none of them has some level of a factor. Leave out that "
                "trait or a term, or merge levels."
            )


def _require_overlap(sample: Sample, present: Flags) -> None:
    """Require enough species for each pair of traits. With fewer, an exact fit makes the likelihood unbounded."""
    pair_counts, min_count = present.T.astype(float) @ present, sample.design.shape[1] + 2
    for first, second in combinations(range(len(sample.traits)), 2):
        if (count := int(pair_counts[first, second])) < min_count:
            reason = f"are measured together in only {count} species" if count else "are never measured together"
            raise TraitError(
                f"The traits {sample.traits[first]!r} and {sample.traits[second]!r} {reason}, so their correlation "
                f"cannot be learnt: that takes at least {min_count}. Leave one out with columns=."
            )


def _require_last_independent(
    sample: Sample, present: Flags, group: list[int], predictor_names: tuple[str, ...]
) -> None:
    rows = present[:, group].all(axis=1)
    columns = np.column_stack([sample.predictors[rows], sample.values[rows][:, group]])
    is_collinear = _find_collinear_columns(columns) if len(columns) > columns.shape[1] else None
    if is_collinear is None or not is_collinear.any():
        return
    *others, trait = *predictor_names, *(sample.traits[index] for index in group)
    collinear_names = [name for name, is_involved in zip(others, is_collinear, strict=True) if is_involved]
    reason = (
        f"repeats {collinear_names[0]!r}, perhaps in other units"
        if len(collinear_names) == 1
        else f"is collinear with {format_items(collinear_names, len(collinear_names))}: on the modelled scale it is a "
        "weighted sum of them"
    )
    raise TraitError(f"The trait {trait!r} {reason}. It adds nothing, so leave it out with columns=.")


def _require_independence(sample: Sample, present: Flags, predictor_names: tuple[str, ...]) -> None:
    """Reject collinear traits. The most complete come first, so that a sparse trait cannot mask their collinearity."""
    order = np.argsort(-present.sum(axis=0), kind="stable").tolist()
    for last in range(0 if predictor_names else 1, len(order)):
        _require_last_independent(sample, present, order[: last + 1], predictor_names)
    if not present[sample.measured].all():
        for pair in combinations(order, 2):
            _require_last_independent(sample, present, list(pair), predictor_names)


def require_identifiable(sample: Sample, predictor_names: tuple[str, ...]) -> None:
    """Raise an error unless the rate matrix and the coefficients can be estimated from `sample`."""
    limits.check_limit(len(sample.traits), "MAX_TRAITS", "The number of traits", "Choose fewer with columns=.")
    for trait, values in zip(sample.traits, sample.values.T, strict=True):
        require_variation(trait, values)
    _require_enough_species(sample)
    present = ~np.isnan(sample.values)
    if predictor_names:
        _require_identifiable_slopes(sample, present, predictor_names)
    _require_overlap(sample, present)
    _require_independence(sample, present, predictor_names)
