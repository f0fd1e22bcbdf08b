"""Conversion of flags and files to the arguments of the library."""

import os
from argparse import Namespace
from typing import TypedDict, cast

import dendropy
import pandas as pd

from dendropy_qbd._utils.errors import FileError, ModelError, TraitError, format_choices, format_items
from dendropy_qbd._utils.input_types import Bounds, Errors, Levels, Observed, RootChoice
from dendropy_qbd.analyses.tree_samples.pooling import MCC
from dendropy_qbd.data import datasets
from dendropy_qbd.data.multivariate.inputs import TraitErrors, Transforms
from dendropy_qbd.data.options import Driver
from dendropy_qbd.io.formats.tree_files import read_tree
from dendropy_qbd.io.tables.matrices import DETAIL_COLUMNS, STATED_ERRORS
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC, Missing
from dendropy_qbd.io.tables.trait_files import parse_matrix_characters, read_traits
from dendropy_qbd.io.text.comments import NUMBER
from dendropy_qbd.io.text.files import read_text
from dendropy_qbd.io.text.names import normalize_name
from dendropy_qbd.io.trees.adapters import wrap_tree

_MAX_LISTED_COLUMNS = 20


class ModelOptions(TypedDict, total=False):
    levels: Levels | None
    transform: str | None
    stem: float
    bounds: Bounds
    root: RootChoice


class SearchOptions(TypedDict):
    method: str
    starts: int | None
    fixed: dict[str, float | None]
    rng: int | None
    n_jobs: int | None
    progress: bool | None


class DataOptions(TypedDict, total=False):
    missing: Missing
    specimens: bool
    se: Errors
    node_values: Observed
    phases: Observed
    driver: Driver


def check_sample_flags(arguments: Namespace) -> None:
    if arguments.target is not None and not (arguments.all_trees and arguments.out is not None):
        raise ModelError("--target is the tree on which ancestors are pooled, so it needs --all-trees and --out.")
    if arguments.all_trees and (arguments.calibrated or arguments.adequacy):
        raise ModelError("--calibrated and --adequacy are for one tree. Use --tree-index in place of --all-trees.")
    if arguments.burnin is not None and not arguments.all_trees:
        raise ModelError("--burnin leaves out the first of many trees, so it needs --all-trees.")
    if arguments.all_trees and (arguments.tree_index is not None or arguments.example):
        raise ModelError("--all-trees needs a TREE file, and no --tree-index.")


def load_target(arguments: Namespace) -> dendropy.Tree | str | None:
    target: str | None = arguments.target
    if target is None or (target == MCC and not os.path.isfile(target)):
        return target
    return read_tree(target, encoding=arguments.encoding)


def load_tree(arguments: Namespace, index: int | None = None) -> dendropy.Tree:
    """Load the tree at `index`. By default that is --tree-index, or with --all-trees the first."""
    if (arguments.tree is None) == (arguments.example is None):
        raise FileError(
            "Give either a TREE file or --example. Put TREE first, before any flag that takes several values."
        )
    if arguments.example:
        return datasets.load(arguments.example).tree
    if index is None:
        index = 0 if arguments.all_trees else arguments.tree_index
    return read_tree(arguments.tree, index=index, encoding=arguments.encoding)


def parse_number_or_name(token: str) -> float | str:
    return float(token) if NUMBER.fullmatch(token) else token


def _parse_keyword_or_numbers(tokens: list[str], flag: str) -> str | float | tuple[float, ...]:
    fields = tokens[0].split(",") if len(tokens) == 1 else tokens
    if not all(NUMBER.fullmatch(field.strip()) for field in fields):
        if len(tokens) > 1:
            raise ModelError(
                f"Cannot read {flag} {' '.join(tokens)}. Give one word or two numbers, and put TREE before the flag."
            )
        return tokens[0]
    if len(fields) > 2 or (flag == "--root" and len(fields) > len(tokens)):  # 1,5 could be a range or a decimal.
        raise ModelError(
            f"Cannot read {flag} {' '.join(tokens)}. Write decimals with a point, and a range as LOW HIGH."
        )
    return float(fields[0]) if len(fields) == 1 else tuple(map(float, fields))


def build_model_options(arguments: Namespace) -> ModelOptions:
    options = ModelOptions(levels=arguments.levels, transform=arguments.transform, stem=arguments.stem)
    if arguments.bounds:  # The library rejects anything but a pair.
        options["bounds"] = cast(Bounds, _parse_keyword_or_numbers(arguments.bounds, "--bounds"))
    if arguments.root:
        options["root"] = _parse_keyword_or_numbers(arguments.root, "--root")
    return options


def build_search_options(arguments: Namespace) -> SearchOptions:
    return SearchOptions(
        method=arguments.method,
        starts=arguments.starts,
        fixed=dict(arguments.fixed or ()),
        rng=arguments.seed,
        n_jobs=arguments.jobs,
        progress=arguments.progress,
    )


def load_trait_table(arguments: Namespace, tree: dendropy.Tree) -> pd.DataFrame | None:
    """Load the table of traits, or the matrices in the tree file. Return None if there is neither."""
    path = arguments.traits
    if path is None and arguments.example:
        return datasets.load(arguments.example).traits
    if path is None and os.path.isfile(arguments.tree):
        text = read_text(arguments.tree, arguments.encoding)
        path = arguments.tree if parse_matrix_characters(text, arguments.tree) else None
    if path is None:
        return None
    return read_traits(
        path,
        tree=tree,
        missing=arguments.missing or AUTOMATIC,
        taxon_column=arguments.taxon_column,
        decimal=arguments.decimal,
        sheet=arguments.sheet,
        encoding=arguments.encoding,
    )


def require_trait_table(arguments: Namespace, tree: dendropy.Tree) -> pd.DataFrame:
    if (table := load_trait_table(arguments, tree)) is None:
        raise TraitError(f"The command {arguments.command.name} needs a table of traits. Give one with --traits.")
    return table


def _find_column(table: pd.DataFrame | None, name: str) -> pd.Series | None:
    """Find the column `name`, by exact or else loose spelling. Return None if there is none."""
    if table is None:
        return None
    matches = [column for column in table.columns if column == name]
    if not matches:
        matches = [column for column in table.columns if normalize_name(column) == normalize_name(name)]
    if len(matches) > 1:
        raise TraitError(f"The table has {len(matches)} columns called {name!r}. Give each a unique name.")
    return table[matches[0]] if matches else None


def _find_implicit_trait(arguments: Namespace, table: pd.DataFrame | None) -> pd.Series | None:
    """Find the column that is the trait although --trait does not name it, if there is one."""
    if table is None:
        return None
    table = table.drop(columns=table.attrs.get(DETAIL_COLUMNS, []))
    if arguments.trait is None:
        is_example = arguments.example and not arguments.traits
        return table.iloc[:, 0] if table.shape[1] == 1 or is_example else None
    is_unnamed = table.shape[1] == 1 and (not table.attrs.get("has_header", True) or table.columns[0] == "character1")
    if not (is_unnamed and arguments.traits):
        return None
    column = table.iloc[:, 0].rename(arguments.trait)
    if errors := column.attrs.get(STATED_ERRORS):  # They are keyed by the trait's name.
        column.attrs[STATED_ERRORS] = {arguments.trait: errors[table.columns[0]]}
    return column


def _load_node_values(arguments: Namespace) -> Observed:
    """Load the trait's column of --node-values, or else its whole table. A non-file value names an annotation."""
    if not os.path.isfile(arguments.node_values):
        return arguments.node_values
    missing = arguments.missing or AUTOMATIC
    table = read_traits(arguments.node_values, decimal=arguments.decimal, encoding=arguments.encoding, missing=missing)
    column = _find_column(table, arguments.trait or "")
    return table if column is None else column


def load_tip_regimes(arguments: Namespace) -> pd.Series | None:
    """Load the column that --tip-regimes names."""
    if (name := arguments.tip_regimes) is None:
        return None
    table = load_trait_table(arguments, load_tree(arguments, index=arguments.tree_index or 0))
    if (column := _find_column(table, name)) is None:
        hint = "Give one with --traits." if table is None else format_choices(name, table.columns)
        raise TraitError(f"--tip-regimes needs a table with the column {name!r}. {hint}")
    return column


def _resolve_column(table: pd.DataFrame | None, tree: dendropy.Tree, name: str) -> pd.Series | str:
    """Return the column `name`, or else `name` itself as the name of an annotation."""
    if (column := _find_column(table, name)) is not None:
        return column
    source = wrap_tree(tree)
    annotated = any(key == name for tip in source.tips for key, _ in source.get_annotations(tip))
    if table is not None and not annotated:
        raise TraitError(f"The table has no column {name!r}. {format_choices(name, table.columns)}")
    return name


def _resolve_errors(table: pd.DataFrame | None, tree: dendropy.Tree, token: str | None) -> Errors | None:
    if token is None or token == "estimate":
        return token
    return float(token) if NUMBER.fullmatch(token) else _resolve_column(table, tree, token)


def build_driver(arguments: Namespace, table: pd.DataFrame | None, tree: dendropy.Tree) -> Driver | None:
    if arguments.driver is None:
        for flag in ("transform", "se", "levels", "bounds"):
            if getattr(arguments, f"driver_{flag}") is not None:
                raise ModelError(f"--driver-{flag} needs --driver. Add that, or leave it out.")
        return None
    se, bounds = _resolve_errors(table, tree, arguments.driver_se), arguments.driver_bounds
    return Driver(
        _resolve_column(table, tree, arguments.driver),
        transform=arguments.driver_transform,
        se=se,
        levels=Driver.levels if arguments.driver_levels is None else arguments.driver_levels,
        bounds=bounds and cast(Bounds, _parse_keyword_or_numbers(bounds, "--driver-bounds")),
    )


def load_observations(arguments: Namespace, tree: dendropy.Tree) -> tuple[Observed, DataOptions]:
    """Load the trait, and the options `missing`, `specimens`, `se`, `phases`, `driver` and `node_values`."""
    table = load_trait_table(arguments, tree)
    trait = _find_implicit_trait(arguments, table)
    if trait is None and arguments.trait is None:
        columns = "" if table is None else f" The columns are {format_items(table.columns, _MAX_LISTED_COLUMNS)}."
        raise TraitError(f"Name the trait with --trait.{columns}")
    options = DataOptions(missing=arguments.missing or AUTOMATIC, specimens=arguments.specimens)
    if (se := _resolve_errors(table, tree, arguments.se)) is not None:
        options["se"] = se
    if arguments.phases is not None:
        options["phases"] = _resolve_column(table, tree, arguments.phases)
    if driver := build_driver(arguments, table, tree):
        options["driver"] = driver
    if arguments.node_values is not None:
        options["node_values"] = _load_node_values(arguments)
    if trait is None:
        return _resolve_column(table, tree, arguments.trait), options
    return trait, options


def _parse_by_trait(tokens: list[str], flag: str) -> dict[str, str] | str:
    """Parse one value for all the traits, or TRAIT=VALUE for some."""
    if len(tokens) == 1 and ("=" not in tokens[0] or os.path.isfile(tokens[0])):
        return tokens[0]
    if not all("=" in token for token in tokens):
        raise ModelError(
            f"Cannot read {flag} {' '.join(tokens)}. Give one value for all the traits, or TRAIT=VALUE for each, and "
            "put TREE before the flag."
        )
    return {trait: value for trait, _, value in (token.rpartition("=") for token in tokens)}


def parse_transforms(arguments: Namespace) -> Transforms:
    return _parse_by_trait(arguments.transform, "--transform") if arguments.transform else None


def load_trait_errors(arguments: Namespace) -> TraitErrors:
    if not arguments.se:
        return None
    if isinstance(se := _parse_by_trait(arguments.se, "--se"), dict):
        return {trait: parse_number_or_name(token) for trait, token in se.items()}
    if not os.path.isfile(se):
        return parse_number_or_name(se)
    return read_traits(se, decimal=arguments.decimal, encoding=arguments.encoding)
