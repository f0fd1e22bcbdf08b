"""The candidate models of a comparison, and the check that their likelihoods are of the same data."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.errors import ModelError, QBDError, TreeError, format_items
from dendropy_qbd._utils.input_types import Levels
from dendropy_qbd._utils.notes.comparison import CORRELATED_EXCLUDED, WHITE_EXCLUDED
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.options import DEFAULT_LEVEL_COUNT, resolve_levels
from dendropy_qbd.data.study import Study, StudyOptions
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.likelihood.driven.correlated import find_correlated_data_error
from dendropy_qbd.likelihood.joint import build_character_companion
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.custom import Custom, Diffusion
from dendropy_qbd.models.diffusions import BoundedBM
from dendropy_qbd.models.driven import CORRELATED
from dendropy_qbd.models.phased import SWITCHING_STRUCTURES, Phased
from dendropy_qbd.models.registry import NOISE, OUTLIERS, PAINTED, WHITE, resolve_with_suffix
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Settings, compute_information_criteria


def _is_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def require_no_missing_taxa(missing_taxa: Sequence[str], tree_index: int, reference_index: int) -> None:
    """Raise if a tree of a sample lacks taxa with data, because its likelihood would be of other data."""
    if missing_taxa:
        reference = f"tree {reference_index}" if reference_index else "the first tree"
        raise TreeError(
            f"Tree {tree_index} lacks {format_items(missing_taxa)}, which {reference} has. Give trees with the same "
            "tips, or leave those taxa out of the data."
        )


def describe_data_difference(a: Data, b: Data) -> str | None:
    """Describe the first difference between `a` and `b`, or return None.

    Estimated errors belong to the model and are ignored.
    """
    if not (_is_equal(a.tree.parent, b.tree.parent) and _is_equal(a.tree.length[1:], b.tree.length[1:])):
        return "tree, or the order of its tips"
    if a.tree.length[0] != b.tree.length[0]:
        return "stem"
    if not (_is_equal(a.low, b.low) and _is_equal(a.high, b.high)):
        return "values, or their transform"
    if all(data.observation.accepts_known_errors for data in (a, b)) and not _is_equal(a.known_errors, b.known_errors):
        return "standard errors"
    if a.driver is not None and b.driver is not None:
        if describe_data_difference(a.driver.data, b.driver.data) or a.driver.data.grid != b.driver.data.grid:
            return "driver, or its levels"
    elif a.driver is not b.driver:
        return "driver"
    return None if a.phases == b.phases else "observed states"


DEFAULT_MODELS = ("BM", "OU", "BoundedBM", "BoundedOU", "QBD0", "HiddenRates")
_PHYLOGENETIC_MODELS = ("BM", "OU", "Jumps", "HiddenRates", "HiddenOptima")
_OUTLIER_MODELS = ("BM" + OUTLIERS, "OU" + OUTLIERS)
DEFAULT_EXACT_MODELS = (
    *_PHYLOGENETIC_MODELS,
    *(name + NOISE for name in _PHYLOGENETIC_MODELS),
    *_OUTLIER_MODELS,
    WHITE,
)
_DRIVER_MODELS = ("BoundedBM", "BoundedOU", "HiddenRates", CORRELATED, "DrivenRate", "DrivenOptimum")
_INDEPENDENT_MODELS = ("HiddenRates(independent)", "HiddenOptima(independent)")
_DEPTH_RTOL = 1e-3  # Relative to the tree height. File rounding in an ultrametric tree is smaller.


class Candidate(NamedTuple):
    model: Model | str
    suffix: str = ""
    fit: Fit | None = None
    """The user's own fit of the model, which is not repeated."""

    @property
    def name(self) -> str:
        if self.fit:
            return self.fit.problem.name
        name = self.model if isinstance(self.model, str) else self.model.name
        return name + self.suffix


def has_ranges(data: Data) -> bool:
    return bool(data.observation.ranged.any())


def can_add_noise(data: Data) -> bool:
    """Return whether "+noise" applies. Ranges take no noise, and with se="estimate" every model already has it."""
    return not data.estimates_error and bool(data.measured.any())


def _has_unequal_tip_depths(data: Data) -> bool:
    depths = data.tree.depth[data.tree.is_tip & data.known]
    return bool(len(depths) and np.ptp(depths) > _DEPTH_RTOL * depths.max())


def _list_driver_models(study: Study) -> tuple[list[str], list[Note]]:
    names, notes = list(_DRIVER_MODELS), []
    if obstacle := find_correlated_data_error(study):
        names.remove(CORRELATED)
        notes.append(CORRELATED_EXCLUDED(obstacle=obstacle))
    return [*names, *(name + NOISE for name in names if can_add_noise(study.data))], notes


def list_default_models(study: Study) -> tuple[list[str], list[Note]]:
    """Return the names of the default models, and notes on those that the data exclude."""
    data = study.data
    if study.driver is not None:
        return _list_driver_models(study)
    if not study.options.exact:
        phase_models = ["HiddenOptima", *_INDEPENDENT_MODELS] if data.phases else []
        return [*DEFAULT_MODELS, *phase_models], []
    names, notes = list(_PHYLOGENETIC_MODELS), []
    if study.painting is not None:
        names += PAINTED
    if data.phases:
        names += ["HiddenRegimes", *_INDEPENDENT_MODELS]
    if can_add_noise(data):
        names += [name + NOISE for name in names]
    if data.measured.any():
        names += _OUTLIER_MODELS
    if has_ranges(data):
        notes.append(WHITE_EXCLUDED())
    else:
        names.append(WHITE)
    if _has_unequal_tip_depths(data):
        names.append("Trend")
    return names, notes


def create_candidate(model: object) -> Candidate:
    return Candidate(*resolve_with_suffix(model))


def _format_qualified_name(candidate: Candidate) -> str:
    """Format the name of `candidate`, with any parameters that the user fixed, because they change the model."""
    if (fit := candidate.fit) is None:
        return candidate.name
    implicitly_fixed = {parameter.name for parameter in fit.problem.parameters if parameter.held is not None}
    implicitly_fixed.update(fit.estimate_diagnostics.inactive_optima)
    fixed_text = ", ".join(f"{name}={value:g}" for name, value in fit.fixed.items() if name not in implicitly_fixed)
    return f"{candidate.name}[{fixed_text}]" if fixed_text else candidate.name


def index_candidates(models: object, convert: Callable[[object], Candidate] = create_candidate) -> dict[str, Candidate]:
    """Return the candidates by name. `models` is one model, an iterable of them, or a mapping from names to them."""
    if isinstance(models, Mapping):
        return {str(name): convert(model) for name, model in models.items()}
    listed = models if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    candidates = [convert(model) for model in listed]
    counts = Counter(candidate.name for candidate in candidates)
    by_name: dict[str, Candidate] = {}
    for candidate in candidates:
        name = candidate.name if counts[candidate.name] == 1 else _format_qualified_name(candidate)
        other = by_name.get(name, candidate)
        if other.fit is not candidate.fit:
            raise ModelError(f"Two models are called {name!r}. Name them with a mapping, as in {{'mine': result}}.")
        if other.model is not candidate.model and isinstance(candidate.model, Custom | Diffusion):
            raise ModelError(f"Two models are called {name!r}. Give each its own name=.")
        by_name[name] = candidate
    return by_name


def resolve_shared_levels(candidates: Collection[Candidate], options: StudyOptions) -> Levels:
    """Return the `levels` that all of `candidates` share. One that was fitted on a grid needs a grid."""
    levels = options.get("levels")
    if levels is None and any(candidate.fit and candidate.fit.problem.grid for candidate in candidates):
        return DEFAULT_LEVEL_COUNT
    unfitted_models = [candidate.model for candidate in candidates if not candidate.fit]
    bounds, root, driver = options.get("bounds"), options.get("root"), options.get("driver")
    return resolve_levels(levels, unfitted_models, bounds=bounds, root=root, driver=driver)


def _is_painted(candidate: Candidate) -> bool:
    return candidate.fit.problem.painting is not None if candidate.fit else candidate.model in list(PAINTED)


def add_required_candidates(candidates: Mapping[str, Candidate], study: Study) -> dict[str, Candidate]:
    """Return `candidates`, plus the painted models and the grid control that `study` requires."""
    by_name = dict(candidates)
    if study.painting is not None and not any(map(_is_painted, by_name.values())):
        by_name |= {name: Candidate(name) for name in PAINTED if name not in by_name}
    has_control = any(not candidate.fit and candidate.name == BoundedBM.name for candidate in by_name.values())
    if not study.options.exact and not has_control:
        by_name.setdefault(BoundedBM.name, Candidate(BoundedBM()))
    if not by_name:
        raise ModelError("There are no models to compare. Name some, or leave models out for the default ones.")
    return by_name


def attach_to_study(name: str, fit: Fit, study: Study) -> Fit:
    """Validate the user's `fit` as a candidate. A loaded fit has its own tree, which is replaced by that of `study`."""
    if fit.settings is None:
        raise ModelError(f"{name} was evaluated at given parameters, so it cannot be compared. Use fit(fixed=...).")
    if difference := describe_data_difference(fit.problem.data, study.data):
        raise ModelError(
            f"{name} was not fitted to the data of this comparison: it differs in the {difference}. Give compare the "
            "same tree, trait, transform, se, node_values, phases and stem."
        )
    if fit.study.source.original is study.source.original:
        return fit
    return replace(fit, study=replace(fit.study, source=study.source))


def _list_structures(model: Model | str) -> list[str]:
    """List the rate structures that `model` gives a character on which the trait depends."""
    if isinstance(model, Phased):
        return [model.switching]
    return list(SWITCHING_STRUCTURES) if isinstance(model, Custom | Diffusion) else []


def _compute_aic(study: Study, switching: str) -> float:
    """Compute the AIC of the character alone, under the rate structure `switching`."""
    character = build_character_companion(study.with_switching(switching).data, None, trait_has_regimes=False)
    try:
        optimum = Fitter().fit(character.problem, Settings(fixed=character.fixed_values))
    except QBDError:
        return math.inf
    return compute_information_criteria(optimum.log_likelihood, len(character.rates), len(study.records.phases)).aic


def select_switching(study: Study, models: Iterable[Model | str]) -> Study:
    """Return `study` with the structure that fits its character best, among those of `models`.

    A model of dependence such as `HiddenRates(free)` also fits the character better, if its rates are unequal. The
    null models must have the same freedom, or that gain is mistaken for an effect on the trait.
    """
    structures = sorted({structure for model in models for structure in _list_structures(model)} - {"equal"})
    if not study.records.phases or not structures:
        return study
    return study.with_switching(min(["equal", *structures], key=lambda switching: _compute_aic(study, switching)))
