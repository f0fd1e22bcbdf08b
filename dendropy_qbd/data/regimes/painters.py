"""Painting regimes on time slices and on clades."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from numbers import Real

from dendropy_qbd._utils.errors import TreeError, format_choices, format_items
from dendropy_qbd.io.formats.simmap import Segments
from dendropy_qbd.io.text.names import to_name
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.models.painting import Painting

from .segments import build_painting, validate_regime_name

# A node within this fraction of the tree's height of a boundary is on it, as depths have rounding error.
_BOUNDARY_TOLERANCE = 1e-12


def _validate_ages(ages: float | Iterable[float], height: float) -> list[float]:
    requested = list(ages) if isinstance(ages, Iterable) and not isinstance(ages, str) else [ages]
    if not requested:
        raise TreeError("No age was given. Give the ages at which the regime changes.")
    valid_ages: list[float] = []
    for age in requested:
        if not isinstance(age, Real):
            raise TreeError(f"The age {age!r} is not a number. Give times before the latest tip.")
        if not 0 < float(age) < height * (1 - _BOUNDARY_TOLERANCE):
            raise TreeError(
                f"The age {float(age):g} leaves a regime with no length. Give ages between 0, the latest tip, "
                f"and {height:g}, the root."
            )
        if float(age) in valid_ages:
            raise TreeError(
                f"The age {float(age):g} is duplicated, which leaves a regime with no length. Give it once."
            )
        valid_ages.append(float(age))
    return sorted(valid_ages, reverse=True)


def _make_slice_names(ages: list[float]) -> list[str]:
    texts = [f"{age:.12g}" for age in ages]
    between = [f"{older}_to_{younger}" for older, younger in pairwise(texts)]
    return [f"before_{texts[0]}", *between, f"after_{texts[-1]}"]


def paint_ages(source: SourceTree, ages: float | Iterable[float], names: Sequence[str] | None) -> Painting:
    """Paint the time slices between `ages`. Several slices may share a name."""
    flat = source.to_flat_tree()
    depths, lengths = flat.depth.tolist(), flat.length.tolist()
    height = max(depths)
    boundaries = _validate_ages(ages, height)
    slices = _make_slice_names(boundaries) if names is None else [validate_regime_name(name) for name in names]
    if isinstance(names, str) or len(slices) != len(boundaries) + 1:
        raise TreeError(
            f"The ages make {len(boundaries) + 1} slices of time, but the names are {names!r}. "
            "Give one for each, from the oldest."
        )
    cuts = [height - age for age in boundaries]
    tolerance = _BOUNDARY_TOLERANCE * height
    branches: list[Segments] = [[]]
    for node in range(1, len(flat)):
        start_depth = depths[source.shape.parent[node]]
        first = bisect_right(cuts, start_depth + tolerance)
        last = max(first, bisect_left(cuts, depths[node] - tolerance))
        breakpoints = [0.0, *(cut - start_depth for cut in cuts[first:last]), lengths[node]]
        spans = [end - start for start, end in pairwise(breakpoints)]
        branches.append(list(zip(slices[first : last + 1], spans, strict=True)))
    return build_painting(source, branches, list(dict.fromkeys(slices)), slices[0])


# One tip, the tips that span a clade, or several such clades.
type Clades = str | Iterable[str] | Iterable[Iterable[str]]
type Stems = float | Mapping[str, float] | Sequence[float]


def _is_group(item: object) -> bool:
    return isinstance(item, Iterable) and not isinstance(item, str)


def _to_list(item: object) -> list[object]:
    return list(item) if isinstance(item, Iterable) and _is_group(item) else [item]


def _list_tip_groups(clades: Clades) -> list[list[object]]:
    items = _to_list(clades)
    return [_to_list(item) for item in items] if any(map(_is_group, items)) else [items]


def _find_common_ancestor(source: SourceTree, regime: str, names: list[object]) -> int:
    if not names:
        raise TreeError(f"The clade of {regime!r} names no tip. Give the tips that span it.")
    tips = []
    for name in map(to_name, names):
        tip = source.tip_names.find_node(name)
        if tip is None:
            known = [label for index in source.tips if (label := source.display_labels[index])]
            raise TreeError(
                f"{name!r}, in the clade of {regime!r}, is not a tip of the tree. {format_choices(name, known)}"
            )
        tips.append(tip)
    return source.shape.find_common_ancestor(tips)


def _validate_stem_fractions(regimes: list[str], stem: Stems) -> dict[str, float]:
    if isinstance(stem, Mapping):
        requested: dict[str, object] = {to_name(name): fraction for name, fraction in stem.items()}
        if unknown := [name for name in requested if name not in regimes]:
            raise TreeError(f"stem names {format_items(unknown)}, which has no clade. Use {format_items(regimes)}.")
    elif _is_group(stem):
        items = _to_list(stem)
        if len(items) != len(regimes):
            raise TreeError(f"stem has {len(items)} numbers for {len(regimes)} regimes. Give one, or one for each.")
        requested = dict(zip(regimes, items, strict=True))
    else:
        requested = dict.fromkeys(regimes, stem)
    fractions = dict.fromkeys(regimes, 1.0)
    for name, fraction in requested.items():
        if not isinstance(fraction, Real) or not 0 <= float(fraction) <= 1:
            raise TreeError(f"The stem of {name!r} is {fraction!r}. Give a fraction of the branch, from 0 to 1.")
        fractions[name] = float(fraction)
    return fractions


def _find_shift_nodes(source: SourceTree, clades: Mapping[str, Clades]) -> dict[int, str]:
    """Return the regime that starts at each common ancestor."""
    shifts: dict[int, str] = {}
    for key, tips in clades.items():
        regime = validate_regime_name(key)
        for group in _list_tip_groups(tips):
            node = _find_common_ancestor(source, regime, group)
            if shifts.setdefault(node, regime) != regime:
                raise TreeError(
                    f"{shifts[node]!r} and {regime!r} are the same clade, that of {source.describe_node(node)}. "
                    "Keep one, or name other tips."
                )
    return shifts


def paint_clades(source: SourceTree, clades: Mapping[str, Clades], background: str, stem: Stems) -> Painting:
    if not isinstance(clades, Mapping):
        raise TreeError('Give the clades as a dict, such as {"bears": ("Ursus arctos", "Ursus americanus")}.')
    background = validate_regime_name(background)
    lengths = source.to_flat_tree().length.tolist()
    shifts = _find_shift_nodes(source, clades)
    fractions = _validate_stem_fractions([validate_regime_name(key) for key in clades], stem)
    if shifts.get(0, background) != background:
        raise TreeError(
            f"The clade of {shifts[0]!r} is the whole tree, which leaves no length to {background!r}. "
            "Name the tips of a smaller clade."
        )
    node_regimes = [background]
    branches: list[Segments] = [[]]
    for node in range(1, len(lengths)):
        parent_regime = node_regimes[source.shape.parent[node]]
        regime = shifts.get(node, parent_regime)
        fraction = 1.0 if regime == parent_regime else fractions[regime]
        pieces = [(parent_regime, 1 - fraction), (regime, fraction)]
        branches.append([(name, weight * lengths[node]) for name, weight in pieces if weight > 0])
        node_regimes.append(regime)
    return build_painting(source, branches, sorted({background, *fractions}), background)
