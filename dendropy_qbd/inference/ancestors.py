"""Tables of nodes, clades and ancestral states, and the conditional likelihoods of the paper's appendix.

A node is identified by its age, its size, and two tips of which it is the common ancestor.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, TreeError, format_choices, warn
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.input_types import NodeName
from dendropy_qbd.data.study import Study
from dendropy_qbd.io.tables.observations import find_node
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.likelihood.base.marginals import STATISTICS, Marginals
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.grid.problem import QBDProblem

_PHASE_DIGITS = 9  # Rounding must not decide between phases that are equally likely.


def build_node_table(source: SourceTree, tree: FlatTree) -> pd.DataFrame:
    """Build the leading columns of every table of nodes."""
    nodes = np.empty(len(source.nodes), dtype=object)
    for index, node in enumerate(source.nodes):  # NumPy would take a node for the sequence of its children.
        nodes[index] = node
    labels = pd.Series(source.display_labels, dtype=object)
    return pd.DataFrame({"node": nodes, "label": labels, "is_tip": tree.is_tip})


def get_exact_values(study: Study, transformed: bool) -> Floats:
    """Return the value of each node that is exactly observed, or at zero distance from one that is; otherwise NaN."""
    data, anchor = study.data, study.data.tree.anchor
    nodes = np.flatnonzero(data.exact)
    values = np.full(len(data.tree), np.nan)
    if transformed:
        values[anchor[nodes]] = data.low[nodes]
    else:
        values[anchor[nodes]] = [study.records.values[node][0] for node in nodes.tolist()]
    return values[anchor]


def compute_node_statistics(study: Study, marginals: Marginals, transformed: bool) -> Floats:
    statistics = marginals.compute_statistics(np.asarray if transformed else study.transform.inverse)
    exact = get_exact_values(study, transformed)
    is_exact = ~np.isnan(exact)
    statistics[is_exact] = exact[is_exact, None]
    statistics[is_exact, STATISTICS.index("sd")] = 0.0
    return statistics


def add_phase_columns(table: pd.DataFrame, labels: Sequence[int | str], phases: Floats) -> None:
    table["phase"] = np.array(labels)[phases.round(_PHASE_DIGITS).argmax(axis=1)]
    table[[f"phase_{label}" for label in labels]] = phases


def validate_transformed_flag(transformed: object, advice: str = "") -> None:
    is_number = isinstance(transformed, bool | int | np.bool_ | np.integer)
    if transformed is not None and not (is_number and transformed in (0, 1)):
        raise ModelError(f"transformed is {transformed!r}, but must be True or False. {advice}".strip())


def build_state_table(study: Study, problem: Problem, marginals: Marginals, transformed: bool) -> pd.DataFrame:
    table = build_node_table(study.source, study.data.tree)
    table[list(STATISTICS)] = compute_node_statistics(study, marginals, transformed)
    add_phase_columns(table, problem.phase_labels, marginals.compute_phase_probabilities())
    if study.driver is not None and marginals.driver_marginals is not None:
        driver_statistics = compute_node_statistics(study.driver, marginals.driver_marginals, transformed)
        for name in ("mean", "lower", "upper"):
            table[f"driver_{name}"] = driver_statistics[:, STATISTICS.index(name)]
        if len(problem.phase_labels) == 1:
            table = table.drop(columns=["phase", "phase_1"])
    return table


_CONDITIONING_CHOICES = ("level_phase", "trait_phase", "trait")
_MIN_LOG = -700  # Of a number that floating point can hold.


def _build_trait_index(study: Study) -> pd.Index:
    return pd.Index(study.transform.inverse(study.data.grid.centres), name=study.records.name)


def _average_over_phases(logs: Floats) -> Floats:
    return np.logaddexp.reduce(logs, axis=-2) - math.log(logs.shape[-2])


def _to_output_scale(logs: Floats, log: bool) -> Floats:
    if not log and logs.size and -math.inf < logs.max() < _MIN_LOG:
        warn("These likelihoods are too small for floating point, and come out as 0. Use log=True.")
    return logs if log else np.exp(logs)


def compute_tip_likelihoods(study: Study, problem: QBDProblem, values: Floats, log: bool) -> pd.DataFrame:
    evaluation, data = problem.build_evaluation(values), study.data
    tips = np.flatnonzero(data.tree.is_tip & (evaluation.schedule.observed >= 0))
    sources = evaluation.weights.compute_log_state_weights(evaluation.schedule.observed[tips])
    largest = sources.max(axis=1, keepdims=True)
    logs = evaluation.build_propagator().propagate(sources - largest, data.tree.length[tips]) + largest
    by_level = _average_over_phases(logs.reshape(len(tips), len(problem.phase_labels), data.grid.levels))
    labels = [study.source.labels[tip] for tip in tips]
    return pd.DataFrame(_to_output_scale(by_level, log).T, index=_build_trait_index(study), columns=labels)


def compute_root_likelihoods(
    study: Study, problem: QBDProblem, values: Floats, given: str, log: bool
) -> pd.DataFrame | pd.Series:
    if given not in _CONDITIONING_CHOICES:
        raise ModelError(f"Cannot condition on {given!r}. {format_choices(given, _CONDITIONING_CHOICES)}")
    pruning = problem.build_evaluation(values).run_log_pruning()
    logs = (pruning.log_root + pruning.log_scale).reshape(-1, study.data.grid.levels)
    if given == "trait":
        return pd.Series(_to_output_scale(_average_over_phases(logs), log), index=_build_trait_index(study))
    index = _build_trait_index(study) if given == "trait_phase" else pd.RangeIndex(study.data.grid.levels, name="level")
    columns = pd.Index(problem.phase_labels, name="phase")
    return pd.DataFrame(_to_output_scale(logs, log).T, index=index, columns=columns)


_AGE_TOLERANCE = 1e-5  # Of the height. Living tips differ by this much, from rounding in the tree's file.


def build_clade_table(source: SourceTree, tree: FlatTree) -> pd.DataFrame:
    """Build one row per node in preorder. Ages are before the latest tip. For a tip, `tip_a` and `tip_b` are itself."""
    tips_before = np.concatenate([[0], tree.is_tip.cumsum()])
    first, stop = tips_before[:-1], tips_before[tree.subtree_end]
    names = np.array(source.display_labels, dtype=object)[tree.is_tip]
    age = tree.depth.max() - tree.depth
    age[tree.is_tip & (age < _AGE_TOLERANCE * tree.depth.max())] = 0.0
    return pd.DataFrame({"age": age, "n_tips": stop - first, "tip_a": names[first], "tip_b": names[stop - 1]})


def build_branch_table(source: SourceTree, tree: FlatTree) -> pd.DataFrame:
    """Build the clade table for the branch above each node, with the node itself and the ages of both ends."""
    clades = build_clade_table(source, tree)
    ages = clades.pop("age").to_numpy()
    return build_node_table(source, tree)[["node"]].assign(age_top=ages[tree.parent], age_foot=ages).join(clades)


def find_common_ancestor(source: SourceTree, tips: Iterable[NodeName]) -> int:
    """Return the preorder index of the common ancestor of `tips`, whose items are names or collections of names."""
    names = [name for tip in tips for name in (tip if isinstance(tip, tuple | list | set) else [tip])]
    for tip in names:
        if find_node(source, tip) is None:
            raise TreeError(f"The tree has no tip {tip!r}. {format_choices(tip, filter(None, source.display_labels))}")
    index = find_node(source, tuple(names)) if names else None
    if index is None:
        raise TreeError('ancestor needs the names of some tips, as in ancestor("A", "B").')
    return index
