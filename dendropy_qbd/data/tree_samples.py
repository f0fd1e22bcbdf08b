"""Samples of trees: burn-in, the maximum clade credibility tree, and pairing with painted regimes."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from numbers import Real
from operator import length_hint
from typing import cast

import numpy as np

from dendropy_qbd._utils.errors import ModelError, TreeError, warn
from dendropy_qbd._utils.input_types import Tree
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.io.trees.matching import compute_clade_hashes

from .regimes.regimes import Regimes

_MIN_TREE_COUNT = 6
_MAX_DEVIATION = 8.0  # Median absolute deviations, of which one is 0.67 of a standard deviation.
_MIN_LENGTH_RATIO = 1.5


def count_burn_in_trees(burnin: float | None, count: int) -> int:
    """Return the number of trees that `burnin` skips. `count` is 0 if the sample size is unknown."""
    if burnin is None:
        return 0
    is_number = isinstance(burnin, Real) and not isinstance(burnin, bool) and 0 <= burnin < math.inf
    if not is_number or (burnin > 1 and burnin != int(burnin)):
        raise ModelError(f"burnin is {burnin!r}. Give a fraction below 1, such as 0.25, or a number of trees.")
    if 0 < burnin < 1 and not count:
        raise ModelError("burnin is a fraction, but the number of trees is unknown. Give a count, or a list of trees.")
    skipped = int(burnin if burnin >= 1 else round(burnin * count, 9))
    if skipped >= count > 0:
        raise ModelError(f"burnin is {burnin:g}, which leaves none of the {count} trees. Give a smaller one.")
    return skipped


def warn_of_burn_in(lengths: Sequence[float]) -> None:
    """Warn if the first total tree `lengths` are outliers, as a chain's starting tree usually is."""
    if len(lengths) < _MIN_TREE_COUNT:
        return
    logs = np.log(lengths)
    later = logs[len(logs) // 2 :]
    deviations = np.abs(logs - np.median(later))
    is_outlier = deviations > max(_MAX_DEVIATION * np.median(deviations[len(logs) // 2 :]), math.log(_MIN_LENGTH_RATIO))
    if count := int(is_outlier.argmin()):
        warn(
            f"The first {count} tree(s) are unlike the rest: their total length starts at {lengths[0]:.4g}, against "
            f"{math.exp(np.median(later)):.4g} later. If they are a chain's burn-in, leave them out with burnin= "
            "(--burnin)."
        )


def find_most_credible_tree(trees: Sequence[Tree]) -> Tree:
    """Return the tree with the highest product of clade frequencies."""

    def collect_clades(tree: Tree) -> set[int]:
        return set(compute_clade_hashes(wrap_tree(tree)))

    counts = Counter(clade for tree in trees for clade in collect_clades(tree))
    return max(trees, key=lambda tree: math.fsum(math.log(counts[c] / len(trees)) for c in collect_clades(tree)))


type _Painter = Callable[[Tree], Regimes | None]
type Maps = Regimes | _Painter | Iterable[Regimes] | None
NO_TREES_MESSAGE = "There are no trees. A stream can be used only once; read it again."


def _is_one_tree(trees: object) -> bool:
    return hasattr(trees, "seed_node") or hasattr(trees, "root")


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, Regimes | str) and not _is_one_tree(value)


def is_sample(trees: Tree | Iterable[Tree], maps: Maps) -> bool:
    return _is_collection(trees) or _is_collection(maps)


def to_sample(trees: Tree | Iterable[Tree]) -> Iterable[Tree]:
    return [cast(Tree, trees)] if _is_one_tree(trees) else cast(Iterable[Tree], trees)


def _make_constant_painter(regimes: Regimes | None) -> _Painter:
    return lambda _: regimes


def _resolve_painter(maps: Maps) -> _Painter:
    if callable(maps):
        return maps
    if maps is None or isinstance(maps, Regimes):
        return _make_constant_painter(maps)
    raise ModelError(f"regimes is {maps!r}. Give a Regimes, a list of them, or a function such as Regimes.from_tree.")


class PaintedTrees:
    """Yields, once, each tree after the burn-in, with the function that gives its regimes."""

    def __init__(self, trees: Tree | Iterable[Tree], maps: Maps, burnin: float | None) -> None:
        map_list = list(cast(Iterable[Regimes], maps)) if _is_collection(maps) else []
        sample = to_sample(trees)
        if not is_sample(trees, maps) or not _is_collection(sample):
            raise TreeError("This needs a list or a stream of trees. For a file, use read_trees.")
        self.unit = "tree"
        """What varies within the sample, "tree" or "map". Valid after the first item is consumed."""
        if map_list:
            pairs, count = self._iter_pairs(sample, map_list), len(map_list)
        else:
            painter = _resolve_painter(maps)
            pairs, count = ((tree, painter) for tree in sample), length_hint(sample)
        self.skipped = count_burn_in_trees(burnin, count)
        self.count = max(count - self.skipped, 0)
        """The number of trees after the burn-in, or 0 if unknown."""
        self._pairs: Iterator[tuple[Tree, _Painter]] = islice(pairs, self.skipped, None)

    def _iter_pairs(self, trees: Iterable[Tree], maps: list[Regimes]) -> Iterator[tuple[Tree, _Painter]]:
        stream = iter(trees)
        first = list(islice(stream, 2))
        if len(first) == 1:
            self.unit, first = "map", first * len(maps)
        for tree, regimes in zip_longest(chain(first, stream), maps):
            if tree is None or regimes is None:
                raise ModelError(
                    f"There are {len(maps)} maps in regimes, and {'fewer' if tree is None else 'more'} trees. "
                    "Give one map for each tree, or one tree for all the maps."
                )
            yield tree, _make_constant_painter(regimes)

    def __iter__(self) -> Iterator[tuple[Tree, _Painter]]:
        return self._pairs

    def peek(self, count: int) -> list[tuple[Tree, _Painter]]:
        """Return up to `count` of the next items, without consuming them."""
        head = list(islice(self._pairs, count))
        self._pairs = chain(head, self._pairs)
        return head

    def load_remaining(self) -> list[Tree]:
        """Load the remaining trees into memory and return them, without consuming them."""
        pairs = list(self._pairs)
        self._pairs = iter(pairs)
        return [tree for tree, _ in pairs]
