"""The phylogenetic signal of each trait: Blomberg's K and Pagel's lambda, in time linear in the number of tips."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from scipy.optimize import minimize_scalar
lazy from scipy.special import chdtrc

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import TraitError, TreeError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.input_types import Seed, Tree
from dendropy_qbd._utils.workers import resolve_seed, validate_count
from dendropy_qbd.data.multivariate.checks import require_variation
from dendropy_qbd.data.multivariate.inputs import Transforms, read_inputs
from dendropy_qbd.io.tables.columns import Table
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC, Missing
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.likelihood.gaussian.engine.least_squares import LeastSquares

_MAX_BATCH_CELLS = 2**16  # Nodes times permutations. A larger batch would exceed the CPU cache.
_TIE_TOLERANCE = 1e-9  # A permutation that only swaps sisters ties with the data.
# The likelihood may have several local maxima, and short branches cause narrow ones near 1.
_LAMBDA_GRID = np.concatenate([np.linspace(0, 0.9, 19), 1 - np.logspace(-1.25, -8, 15), [1.0]])
_LAMBDA_TOLERANCE = 1e-4  # Relative to the width of the bracket on that grid.


class Signal(NamedTuple):
    estimate: float
    p_value: float


def _remove_shared_path(tree: FlatTree, tips: Ints) -> FlatTree:
    """Return `tree` with zero length on the path that all `tips` share, as if the other tips had been pruned."""
    is_shared = (np.arange(len(tree)) <= tips[0]) & (tips[-1] < tree.subtree_end)
    return FlatTree(tree.parent, np.where(is_shared, 0.0, tree.length))


def _build_brownian_solver(tree: FlatTree, tips: Ints, rows: Floats, lengths: Floats) -> LeastSquares:
    """Build a least-squares solver. Each of `rows` has a value for each of `tips`."""
    node_count = len(tree)
    values = np.full((len(rows), node_count), np.nan)
    values[:, tips] = rows
    return LeastSquares(tree, values, np.zeros(node_count), np.ones(node_count), np.zeros(values.shape), lengths)


def _compute_k_values(tree: FlatTree, tips: Ints, rows: Floats) -> Floats:
    solver = _build_brownian_solver(tree, tips, np.vstack([np.ones(len(tips)), rows]), tree.length)
    solver.add_normal_root(np.zeros(len(rows) + 1), 0.0)
    contrasts, at_root = solver.residuals[1:, :-1], solver.residuals[:, -1]
    # The root's residual is its estimate over its standard error, and the first row's estimate is 1.
    roots, root_variance = at_root[1:] / at_root[0], at_root[0] ** -2
    observed = np.square(rows - roots[:, None]).sum(axis=1) / np.square(contrasts).sum(axis=1)
    expected = (tree.depth[tips].sum() - len(tips) * root_variance) / (len(tips) - 1)
    return observed / expected


def estimate_blombergs_k(tree: FlatTree, tips: Ints, values: Floats, permutations: int, seed: int) -> Signal:
    """Estimate K. Its p-value is the fraction of permutations, including the observed one, with at least that K."""
    rng, batch_size = np.random.default_rng(seed), max(_MAX_BATCH_CELLS // len(tree), 1)
    k, exceedance_count = float(_compute_k_values(tree, tips, values[None])[0]), 0
    for offset in range(0, permutations, batch_size):
        shuffled = rng.permuted(np.tile(values, (min(batch_size, permutations - offset), 1)), axis=1)
        exceedance_count += int((_compute_k_values(tree, tips, shuffled) >= k * (1 - _TIE_TOLERANCE)).sum())
    return Signal(k, (exceedance_count + 1) / (permutations + 1))


def estimate_pagels_lambda(tree: FlatTree, tips: Ints, values: Floats) -> Signal:
    """Estimate lambda in [0, 1] by maximum likelihood, with a likelihood-ratio test against 0."""
    star_lengths = np.where(tree.is_tip, tree.depth, 0.0)

    def compute_loss(lambda_value: float) -> float:
        lengths = lambda_value * tree.length + (1 - lambda_value) * star_lengths
        solver = _build_brownian_solver(tree, tips, values[None], lengths)
        solver.add_free_root()
        return -solver.compute_max_log_likelihood(rescaled=True)

    grid_losses = [compute_loss(lambda_value) for lambda_value in _LAMBDA_GRID]
    best = int(np.argmin(grid_losses))
    low, high = _LAMBDA_GRID[max(best - 1, 0)], _LAMBDA_GRID[min(best + 1, len(_LAMBDA_GRID) - 1)]
    refined = minimize_scalar(compute_loss, bounds=(low, high), options={"xatol": _LAMBDA_TOLERANCE * (high - low)})
    min_loss, estimate = min((refined.fun, refined.x), (grid_losses[best], _LAMBDA_GRID[best]))
    return Signal(float(estimate), float(chdtrc(1, 2 * (grid_losses[0] - min_loss))))


_MIN_TIPS = 3
_COLUMNS = ["K", "K_p_value", "lambda", "lambda_p_value", "n"]


def _find_distinct_tips(source: SourceTree, tree: FlatTree, name: str, values: Floats) -> Ints:
    """Return the measured nodes. Nodes at zero distance must agree, and the first represents them."""
    nodes = np.flatnonzero(~np.isnan(values))
    _, first, point = np.unique(tree.anchor[nodes], return_index=True, return_inverse=True)
    representatives = nodes[first][point]
    if (differs := values[nodes] != values[representatives]).any():
        pair = f"{source.describe_node(representatives[differs][0])} and {source.describe_node(nodes[differs][0])}"
        raise TraitError(
            f"{pair} are at zero distance on the tree but differ in {name!r}, which Brownian motion cannot explain. "
            "Give their branches a length, or write NA for one of them."
        )
    return np.unique(representatives)


def _require_testable(source: SourceTree, tree: FlatTree, name: str, tips: Ints) -> None:
    if (at_root := tips[tree.depth[tips] == 0]).size:
        raise TraitError(
            f"{source.describe_node(at_root[0])} is the ancestor of all the others that have {name!r}, so it cannot "
            "vary under Brownian motion. Give its branch a length, or write NA for it."
        )
    if not tree.compute_mrca_depths(tips).any():
        raise TreeError(
            f"No two of the species that have {name!r} share a branch, so none are closer relatives than the rest. "
            "Use a resolved tree, or leave that trait out."
        )


def _compute_trait_signal(
    source: SourceTree, full_tree: FlatTree, name: str, values: Floats, permutations: int, seed: int
) -> tuple[float, ...]:
    tips = _find_distinct_tips(source, full_tree, name, values)
    if len(tips) < _MIN_TIPS:
        raise TraitError(
            f"The trait {name!r} has {len(tips)} value(s) on the tree, and its signal needs {_MIN_TIPS}. "
            "Check the column and the names, or leave it out."
        )
    require_variation(name, values)
    tree = _remove_shared_path(full_tree, tips)
    _require_testable(source, tree, name, tips)
    scaled = (values[tips] - values[tips].mean()) / np.ptp(values[tips])
    return (
        *estimate_blombergs_k(tree, tips, scaled, permutations, seed),
        *estimate_pagels_lambda(tree, tips, scaled),
        len(tips),
    )


def phylogenetic_signal(
    tree: Tree,
    traits: Table | pd.Series,
    *,
    columns: str | Iterable[str] | None = None,
    transform: Transforms = None,
    missing: Missing = AUTOMATIC,
    permutations: int = 999,
    rng: Seed | None = None,
) -> pd.DataFrame:
    """Measure how much relatives resemble each other, in each trait alone.

    Each trait uses the species that have it, from their common ancestor on. The values are taken as exact.

    Parameters
    ----------
    tree : dendropy.Tree or Bio.Phylo tree
        Rooted, with branch lengths.
    traits : DataFrame, Series, mapping of columns, or path
        A row for each taxon, and a numeric column for each trait.
    columns : str or list of str, optional
        The traits. By default, every column.
    transform : str or mapping, optional
        The scale on which the traits evolve, such as "log": one for all, or by trait.
    missing : str or list, default "auto"
        Codes for a missing value, or "none".
    permutations : int, default 999
        How often the values are shuffled among the species, to test K.
    rng : int or generator, optional
        Seeds the shuffles. By default they are the same on every call.

    Returns
    -------
    DataFrame
        By trait: Blomberg's `K` and its `K_p_value`; Pagel's `lambda`, from 0 to 1, and its `lambda_p_value`, from
        the likelihood ratio; and the number `n` of species. Both are near 1 under Brownian motion, and both tests
        are against no signal.

    Examples
    --------
    >>> from dendropy_qbd import datasets, phylogenetic_signal
    >>> tree, traits = datasets.load("mammals")
    >>> phylogenetic_signal(tree, traits, transform="log")["lambda"].round(2).to_dict()
    {'body_mass': 0.98, 'home_range': 0.42}
    """
    permutations, seed = validate_count(permutations, "permutations"), resolve_seed(rng, 0)
    inputs = read_inputs(tree, traits, columns=columns, transform=transform, se=0.0, missing=missing, jointly=False)
    sample = inputs.sample
    rows = [
        _compute_trait_signal(inputs.source, sample.tree, name, values, permutations, seed)
        for name, values in zip(sample.traits, sample.values.T, strict=True)
    ]
    return pd.DataFrame(rows, pd.Index(sample.traits, name="trait"), _COLUMNS)
