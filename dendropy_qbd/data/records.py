"""The user's observations by node, in the trait's original units, and the pooling of specimens."""

import math
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import TraitError, warn
from dendropy_qbd._utils.input_types import Errors, Observed
from dendropy_qbd.io.tables.missing_codes import Codes
from dendropy_qbd.io.tables.observations import (
    find_sample_nodes,
    find_sampled_ancestors,
    get_stated_errors,
    get_trait_name,
    read_observations,
    read_observed_states,
    read_specimens,
    try_read_float_series,
)
from dendropy_qbd.io.text.values import parse_range, parse_standard_error
from dendropy_qbd.io.trees.source import SourceTree

from .transforms import get_transform


def _transform_specimens(tree: SourceTree, node: int, values: list[float], transform: str | None) -> Floats:
    scale = get_transform(transform)
    for value in values:
        if not scale.is_in_domain(value):
            raise TraitError(
                f"A specimen of {tree.describe_node(node)} has the value {value:.12g}, which fails under {transform}: "
                f"values must be {scale.domain}. Correct it, write NA, or choose another transform."
            )
    return np.asarray(scale.forward(np.array(values)))


def pool_specimens(
    tree: SourceTree, specimens: dict[int, list[float]], transform: str | None
) -> tuple[dict[int, float], dict[int, float]]:
    """Return each taxon's mean, and its standard error from the pooled within-taxon variance.

    Both are computed on the transformed scale and returned in the trait's original units, like any other value and
    error: the transform and the delta method recover them, so a saved result needs nothing more.
    """
    scale = get_transform(transform)
    samples = {node: _transform_specimens(tree, node, values, transform) for node, values in specimens.items()}
    means = {
        node: values[0] if len(set(values)) == 1 else float(scale.inverse(samples[node].mean()))
        for node, values in specimens.items()
    }
    degrees_of_freedom = sum(len(sample) - 1 for sample in samples.values())
    if not degrees_of_freedom:
        warn("No taxon has more than one specimen, so there is no variance to pool. The values count as exact.")
        return means, {}
    variance = sum(float(sample.var()) * len(sample) for sample in samples.values()) / degrees_of_freedom
    errors = {}
    for node, mean in means.items():
        with np.errstate(divide="ignore"):
            derivative = float(scale.derivative(np.float64(mean)))
        if math.isinf(derivative):
            warn(f"{tree.describe_node(node)} has the mean {mean:g}, with no error under {transform}. It is exact.")
        errors[node] = math.sqrt(variance / len(samples[node])) / derivative
    return means, errors


@dataclass(frozen=True)
class Records:
    name: str = "trait"
    values: dict[int, tuple[float, float]] = field(default_factory=dict)
    errors: dict[int, float] | None = field(default_factory=dict)  # None where the error is estimated.
    phases: dict[int, frozenset[str]] = field(default_factory=dict)
    annotations: tuple[str, ...] = ()  # The names that observations were read from.
    suffix: str = ""  # The model name's suffix, which selects the estimated error that adds to `errors`.
    family: str = ""  # The family of a discrete response. `values` is then only an approximation of it.
    responses: dict[int, float] = field(default_factory=dict)
    switching: str = "equal"  # The rate structure of `phases`, in a model where they are independent of the trait.
    # How the observations were parsed. Used only to print the call that reproduces a result.
    codes: Codes = field(default=None, compare=False)
    specimens: bool = field(default=False, compare=False)


def read_standard_errors(
    tree: SourceTree, se: Errors | None, measured: list[int], codes: Codes = None
) -> dict[int, float] | None:
    """Return the standard error of each measured node that has one, or None if `se` is "estimate"."""
    if se is None:
        return {}
    if isinstance(se, str) and se == "estimate":
        return None
    if isinstance(se, float | Real):
        if isinstance(se, bool) or not 0 <= float(se) < math.inf:
            raise TraitError(f"se is {se}. Give a finite number of 0 or more, a value for each taxon, or 'estimate'.")
        return dict.fromkeys(measured, float(se))
    errors = read_observations(
        tree, se, parse_standard_error, "se", "all", annotated_on=measured, codes=codes, quiet=True
    )
    samples = find_sampled_ancestors(tree).union(tree.tips)
    if without_error := [node for node in measured if node not in errors and node in samples]:
        warn(
            f"{len(without_error)} measured tip(s) have no standard error, first "
            f"{tree.describe_node(without_error[0])}. They count as exact."
        )
    return {node: errors[node] for node in measured if node in errors}


def require_one_source_of_errors(specimens: bool, se: Errors | None) -> None:
    if specimens not in (True, False):
        raise TraitError(f"specimens is {specimens!r}. Give True or False.")
    if specimens and se is not None:
        raise TraitError("specimens=True (--specimens) finds the standard errors itself. Leave out se (--se).")


def gather_records(
    tree: SourceTree,
    trait: Observed,
    se: Errors | None,
    node_values: Observed | None,
    phases: Observed | None,
    codes: Codes = None,
    *,
    specimens: bool = False,
    transform: str | None = None,
    role: str = "trait",
) -> Records:
    """Match each kind of observation to the tree. `transform` is the scale on which specimens are averaged."""
    require_one_source_of_errors(specimens, se)
    name = get_trait_name(trait, role)
    samples = find_sample_nodes(tree) if isinstance(trait, str) or isinstance(phases, str) else []
    label = f"the {role} {name!r}"
    if specimens:
        means, pooled_errors = pool_specimens(tree, read_specimens(tree, trait, label, codes), transform)
        values = {node: (mean, mean) for node, mean in means.items()}
    else:
        values = try_read_float_series(tree, trait, codes) or {}
        values = values or read_observations(tree, trait, parse_range, label, "tips", annotated_on=samples, codes=codes)
    internal_values = {}
    if node_values is not None:
        internal = sorted(set(tree.shape.parent[1:]))
        internal_values = read_observations(
            tree, node_values, parse_range, "node_values", "internal", annotated_on=internal, codes=codes
        )
    values |= internal_values
    errors: dict[int, float] | None
    if specimens:
        errors = {node: error for node, error in sorted(pooled_errors.items()) if node not in internal_values}
    else:
        measured = sorted(node for node, (low, high) in values.items() if low == high)
        errors = read_standard_errors(tree, get_stated_errors(trait) if se is None else se, measured, codes)
    states = {}
    if phases is not None:
        states = read_observed_states(tree, phases, "phases", "all", annotated_on=samples, codes=codes)
    annotations = tuple(argument for argument in (trait, se, node_values, phases) if isinstance(argument, str))
    in_preorder = {node: values[node] for node in sorted(values)}
    return Records(name, in_preorder, errors, states, annotations, codes=codes, specimens=bool(specimens))
