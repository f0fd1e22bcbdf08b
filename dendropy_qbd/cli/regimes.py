"""Conversion of the flags that paint regimes to a `Regimes`."""

import os
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from dendropy_qbd._utils.errors import FileError, ModelError, format_choices, format_items
from dendropy_qbd._utils.input_types import Observed, Tree
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.data.regimes.tree_annotations import LABEL
from dendropy_qbd.io.formats.simmap import SEGMENTS
from dendropy_qbd.io.formats.tree_files import read_trees
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.models.registry import PAINTED, resolve_with_suffix

from .inputs import load_tip_regimes

type _Painter = Callable[[Tree], Regimes]
_FLAG_DEPENDENCIES = {"background": "clade", "clade_stem": "clade", "age_names": "ages", "tip_regimes": "regimes"}
_DEFAULT_BACKGROUND = "background"


def _has_regime_flag(arguments: Namespace) -> bool:
    return any(flag is not None for flag in (arguments.regimes, arguments.clade, arguments.ages))


def check_regime_flags(arguments: Namespace, model: str | None = None) -> None:
    """Refuse a flag that would have no effect, and a lone painted `model` that has no regimes."""
    for flag, required in _FLAG_DEPENDENCIES.items():
        if getattr(arguments, flag, None) is not None and getattr(arguments, required) is None:
            raise ModelError(f"--{flag.replace('_', '-')} needs --{required}. Add that, or leave it out.")
    if model is None:
        return
    is_painted = resolve_with_suffix(model)[0] in list(PAINTED)
    if is_painted and not _has_regime_flag(arguments):
        raise ModelError(f"{model} needs regimes. Give --regimes, --clade or --ages.")
    if _has_regime_flag(arguments) and not is_painted:
        raise ModelError(f"{model} takes no regimes. Give --model with one of {format_items(PAINTED)}, or use compare.")


def _build_clade_painter(arguments: Namespace) -> _Painter:
    clades: dict[str, list[list[str]]] = {}
    for name, *tips in arguments.clade:
        clades.setdefault(name, []).append(tips)
    fractions = arguments.clade_stem or [1.0]
    background = _DEFAULT_BACKGROUND if arguments.background is None else arguments.background
    stem = fractions[0] if len(fractions) == 1 else fractions
    return partial(Regimes.from_clades, clades=clades, background=background, stem=stem)


def _read_tree_regimes(tree: Tree, name: str, tips: Observed | None) -> Regimes:
    if name not in (SEGMENTS, LABEL):
        source = wrap_tree(tree)
        annotation_names = {key for node in range(len(source.nodes)) for key, _ in source.get_annotations(node)}
        if name not in annotation_names:
            raise FileError(
                f"--regimes {name!r} is neither a file nor an annotation of the tree. "
                f"{format_choices(name, sorted({*annotation_names, SEGMENTS, LABEL}))}"
            )
    return Regimes.from_tree(tree, name, tips=tips)


def _build_painter(arguments: Namespace) -> _Painter:
    if arguments.clade:
        return _build_clade_painter(arguments)
    if arguments.ages:
        return partial(Regimes.from_ages, ages=arguments.ages, names=arguments.age_names)
    return partial(_read_tree_regimes, name=arguments.regimes, tips=load_tip_regimes(arguments))


def load_sample_regimes(arguments: Namespace) -> Regimes | list[Regimes] | _Painter | None:
    """Load the regimes for a sample of trees, as `fit_trees` takes them."""
    if not _has_regime_flag(arguments):
        return None
    if arguments.regimes in (None, SEGMENTS) or not os.path.isfile(arguments.regimes):
        return _build_painter(arguments)
    tips = load_tip_regimes(arguments)
    maps = [Regimes.from_tree(tree, tips=tips) for tree in read_trees(arguments.regimes, encoding=arguments.encoding)]
    return maps[0] if len(maps) == 1 else maps


def load_regimes(arguments: Namespace, tree: Tree) -> Regimes | None:
    """Load the regimes for one tree."""
    regimes = load_sample_regimes(arguments)
    if not isinstance(regimes, list):
        return regimes(tree) if callable(regimes) else regimes
    if arguments.tree_index is None or not -len(regimes) <= arguments.tree_index < len(regimes):
        raise FileError(
            f"{arguments.regimes} holds {len(regimes)} maps. Use them all with --all-trees, or give that file as TREE "
            "with --tree-index and a bare --regimes."
        )
    return regimes[arguments.tree_index]
