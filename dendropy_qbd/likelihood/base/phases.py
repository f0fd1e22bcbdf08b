"""Matching observed phases to a model's phases, and converting between phase histories and paintings."""

import math
from collections.abc import Sequence

import numpy as np

from dendropy_qbd._utils.arrays import Flags
from dendropy_qbd._utils.errors import TraitError, format_choices
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.io.text.states import normalize_state
from dendropy_qbd.models.base import Embedding, Model
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.phased import Independent

from ..histories import PhaseChanges, PhaseHistory, normalize_rows


def _list_default_labels(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def _get_label_sort_key(name: str) -> tuple[float, str]:
    return len(name) if name.isdigit() else math.inf, name


def _apply_switching(model: Model, switching: str) -> Model:
    """Set the rate structure of a character that is independent of the trait. Other models are unchanged."""
    return model.with_switching(switching) if isinstance(model, Independent) else model


def with_observed_names(model: Model, data: Data) -> Model:
    """Name the model's phases after the observed phases, unless those are the model's phase numbers."""
    observed_phases = set[str]().union(*data.phases.values())
    count = model.count_phases(data.grid)
    if model.phase_names or observed_phases <= set(_list_default_labels(count)):
        return model
    names = sorted(observed_phases, key=_get_label_sort_key)
    return _apply_switching(model.with_phase_names(names, count), data.switching)


def get_phase_labels(model: Model, data: Data) -> tuple[int | str, ...]:
    """Return the model's phase names, or else numbers from 1."""
    count = model.count_phases(data.grid)
    if not model.phase_names or list(model.phase_names) == _list_default_labels(count):
        return tuple(range(1, count + 1))
    return model.phase_names


def compute_allowed_phases(name: str, labels: Sequence[int | str], data: Data) -> Flags:
    """Return the mask of the phases that each node may be in. `name` is the model's name, for error messages."""
    names = [str(label) for label in labels]
    index_by_name = {number: index for index, number in enumerate(_list_default_labels(len(names)))}
    index_by_name |= {label_name: index for index, label_name in enumerate(names)}
    index_by_key = {normalize_state(label_name): index for index, label_name in enumerate(names)}
    for phase in set[str]().union(*data.phases.values()):
        if (key := normalize_state(phase)) in index_by_key:
            index_by_name.setdefault(phase, index_by_key[key])
    allowed = np.ones((len(data.tree), len(names)), dtype=bool)
    for node, phases in data.phases.items():
        if unknown := phases - index_by_name.keys():
            raise TraitError(f"{name} has no regime {min(unknown)!r}. {format_choices(min(unknown), names)}")
        allowed[node] = False
        allowed[node, [index_by_name[phase] for phase in phases]] = True
    return allowed


def list_nested_models(model: Model, labels: Sequence[int | str], data: Data) -> list[tuple[Model, Embedding]]:
    """Return the nested models that can represent the observed phases, if there are any."""
    nested_models = []
    for nested, embed in model.list_nested_models():
        count = nested.count_phases(data.grid)
        if not data.phases or count == len(labels):
            nested_models.append((nested, embed))
        elif count == 1:  # The character evolves independently. Other counts would have to merge observed phases.
            named = nested.with_phase_names([str(label) for label in labels], count)
            switching = model.switching if isinstance(model, Independent) else "equal"
            nested_models.append((_apply_switching(named, switching), embed))
    return nested_models


def build_painting(history: PhaseHistory, tree: FlatTree, labels: Sequence[int | str]) -> Painting:
    """Convert `history` to a painting. Each branch starts a segment in its parent's phase, as does each change."""
    node = np.concatenate([np.arange(1, len(tree)), history.node])
    start_times = np.concatenate([np.zeros(len(tree) - 1), np.minimum(history.time, tree.length[history.node])])
    phase = np.concatenate([history.node_phases[tree.parent[1:]], history.phase])
    order = np.lexsort((start_times, node))
    node, start_times = node[order], start_times[order]
    is_last = np.diff(node, append=len(tree)) > 0
    end_times = np.where(is_last, tree.length[node], np.roll(start_times, -1))
    first_segment = np.searchsorted(node, np.arange(len(tree) + 1))
    root_phase = int(history.node_phases[0])
    return Painting(tuple(map(str, labels)), first_segment, phase[order], end_times - start_times, root_phase)


def count_painting_changes(painting: Painting, tree: FlatTree) -> PhaseChanges:
    """Count the regime changes on each branch. A change at a node is assigned to the branch below it."""
    previous_regime = np.roll(painting.regime, 1)
    previous_regime[painting.offsets[1:-1]] = painting.node_regimes[tree.parent[1:]]
    changed = previous_regime != painting.regime
    expected = np.zeros((len(tree), len(painting.names), len(painting.names)))
    np.add.at(expected, (painting.node[changed], previous_regime[changed], painting.regime[changed]), 1.0)
    times = np.zeros(expected.shape[:2])
    np.add.at(times, (painting.node, painting.regime), painting.length)
    return PhaseChanges((expected.sum(axis=(1, 2)) > 0).astype(float), expected, normalize_rows(times))
