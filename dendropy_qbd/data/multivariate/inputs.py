"""Convert the user's tree, table and options to a `Sample`."""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import cast

import dendropy
import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, TraitError, TreeError, format_choices, format_items
from dendropy_qbd._utils.input_types import Errors, Tree
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.io.tables.columns import Table, is_numeric, load_table, match_rows_to_nodes, parse_numeric_column
from dendropy_qbd.io.tables.matrices import DETAIL_COLUMNS
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC, Codes, Missing, validate_codes
from dendropy_qbd.io.tables.observations import get_stated_errors
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.io.trees.source import SourceTree

from ..formulas.matching import drop_duplicate_rows
from ..records import read_standard_errors
from ..regimes.regimes import Regimes
from ..study import get_painting
from ..transforms import Transform, get_transform, normalize_transform
from .checks import require_identifiable
from .predictors import SharedPredictors, build_predictors, parse_predictor_formula, select_predictor_columns
from .sample import Sample

type Traits = Table | pd.Series | dendropy.ContinuousCharacterMatrix
type Transforms = str | Mapping[str, str | None] | None
"""One for all the traits, or by trait."""
type TraitErrors = float | Mapping[str, Errors] | Table | pd.Series | None
"""One number; a table like the traits'; or by trait a number, a column name, or values by taxon."""


@dataclass(frozen=True, eq=False)
class Inputs:
    source: SourceTree
    sample: Sample
    transforms: dict[str, str | None]
    """By trait, in the sample's order."""
    on: SharedPredictors | None = None
    notes: tuple[Note, ...] = ()

    def get_transform(self, trait: str) -> Transform:
        return get_transform(self.transforms[trait])

    def format_trait(self, trait: str) -> str:
        """Return the name of `trait` with its transform, such as "log(mass)"."""
        return f"{self.transforms[trait]}({trait})" if self.transforms[trait] else trait


def _read_trait_table(traits: Traits, source: SourceTree, missing: Missing) -> pd.DataFrame:
    if isinstance(traits, dendropy.ContinuousCharacterMatrix):
        traits = pd.DataFrame([list(row) for row in traits.values()], [taxon.label for taxon in traits])
        traits = traits.rename(columns=lambda index: f"character{index + 1}")
    elif isinstance(traits, pd.Series):
        traits = traits.to_frame("trait" if traits.name is None else traits.name)
    return load_table(traits, source, missing).rename(columns=str)


def _require_traits(names: Iterable[object], traits: Collection[str], option: str) -> None:
    for name in names:
        if str(name) not in traits:
            raise TraitError(f"{option} names {name!r}, which is not among the traits. {format_choices(name, traits)}")


def _require_unique_columns(table: pd.DataFrame, column_names: Iterable[str]) -> None:
    for column_name in column_names:
        if (count := table.columns.tolist().count(column_name)) > 1:
            raise TraitError(f"The table has {count} columns called {column_name!r}. Give each a unique name.")


def _validate_columns(columns: str | Iterable[str] | None, table: pd.DataFrame) -> list[str] | None:
    if columns is None:
        return None
    is_collection = isinstance(columns, Iterable) and not isinstance(columns, str)
    column_names = list(map(str, columns)) if is_collection else [str(columns)]
    for column_name in column_names:
        if column_name not in table.columns:
            raise TraitError(f"The table has no column {column_name!r}. {format_choices(column_name, table.columns)}")
        if column_names.count(column_name) > 1:
            raise TraitError(f"The trait {column_name!r} is repeated in columns. Name it once.")
    return column_names


def _select_traits(
    table: pd.DataFrame, selected: list[str] | None, predictors: list[str], error_columns: list[str]
) -> list[str]:
    if overlap := [column_name for column_name in selected or () if column_name in predictors]:
        raise ModelError(f"{overlap[0]!r} is both a trait and a predictor. Leave it out of columns or of on.")
    reserved = {*predictors, *error_columns, *table.attrs.get(DETAIL_COLUMNS, [])}
    traits = [name for name in table.columns if name not in reserved] if selected is None else selected
    if not traits:
        raise TraitError(
            f"No trait is left among the columns {format_items(table.columns)}. Name the traits with columns=."
        )
    _require_unique_columns(table, [*traits, *predictors])
    return traits


def _resolve_transforms(transform: Transforms, traits: list[str]) -> dict[str, str | None]:
    names = transform if isinstance(transform, Mapping | pd.Series) else dict.fromkeys(traits, transform)
    by_trait = {str(trait): name for trait, name in names.items()}
    _require_traits(by_trait, traits, "transform")
    return {trait: normalize_transform(by_trait.get(trait)) for trait in traits}


def _is_categorical(column: pd.Series) -> bool:
    return column.dtype.kind == "b" or (not is_numeric(column) and bool(column.notna().any()))


def _parse_trait_values(rows: pd.DataFrame, traits: list[str], codes: Codes, *, jointly: bool) -> pd.DataFrame:
    if categorical := [trait for trait in traits if _is_categorical(rows[trait])]:
        factor_hint = ", or name a factor in on= (--on)" if jointly else ""
        raise TraitError(
            f"The column(s) {format_items(categorical)} hold text or categories, and not measurements. Choose the "
            f"traits with columns= (--columns){factor_hint}."
        )
    return pd.DataFrame({trait: parse_numeric_column(rows[trait], codes).to_numpy() for trait in traits}, rows.index)


def _resolve_errors(
    se: TraitErrors, table: pd.DataFrame, traits: list[str], source: SourceTree, missing: Missing
) -> dict[str, Errors | None]:
    if se is None:
        return {trait: get_stated_errors(table[trait]) for trait in traits}
    if isinstance(se, str) and se in table.columns:
        raise TraitError(f"se is the column {se!r}. Say whose errors it holds, as in se={{{traits[0]!r}: {se!r}}}.")
    if isinstance(se, pd.DataFrame | str | os.PathLike):
        errors = load_table(se, source, missing).rename(columns=str)
        if not errors.columns.isin(traits).any():
            raise TraitError(
                f"se has the columns {format_items(errors.columns)}. Name them after the traits: "
                f"{format_items(traits)}."
            )
        _require_unique_columns(errors, traits)
        return {trait: errors.get(trait) for trait in traits}
    is_by_taxon = isinstance(se, pd.Series) and not se.index.isin(traits).any()
    if is_by_taxon or not isinstance(se, Mapping | pd.Series):
        return dict.fromkeys(traits, cast(Errors, se))
    se_by_trait = {str(trait): cast(Errors, entry) for trait, entry in se.items()}
    _require_traits(se_by_trait, traits, "se")
    for name in se_by_trait.values():
        if isinstance(name, str) and name not in table.columns:
            raise TraitError(f"In se, the table has no column {name!r}. {format_choices(name, table.columns)}")
    return {trait: table[entry] if isinstance(entry := se_by_trait.get(trait), str) else entry for trait in traits}


def _transform_values(
    source: SourceTree, trait: str, name: str | None, raw: Floats, se: Floats
) -> tuple[Floats, Floats]:
    """Return the transformed values, and their standard errors by the delta method."""
    transform = get_transform(name)
    if (is_invalid := ~np.isnan(raw) & ~transform.is_in_domain(raw)).any():
        node = int(is_invalid.argmax())
        count_clause = f" (so do {is_invalid.sum() - 1} more)" if is_invalid.sum() > 1 else ""
        raise TraitError(
            f"In {trait!r}, {source.describe_node(node)} has the value {raw[node]:.12g}, which fails under "
            f"{name}{count_clause}: values must be {transform.domain}. Correct it, write NA, or give that trait "
            "another transform."
        )
    with np.errstate(all="ignore"):
        values, errors = transform.forward(raw), np.where(se > 0, se * transform.derivative(raw), 0.0)
    if not (is_finite := np.isfinite(errors)).all():
        raise TraitError(
            f"In {trait!r}, {source.describe_node(int(is_finite.argmin()))} has no finite error under {name}. Set its "
            "se to 0."
        )
    return values, errors


def _read_known_errors(source: SourceTree, se: Errors | None, raw: Floats, codes: Codes) -> Floats:
    errors = np.zeros(len(raw))
    if se is not None and (by_node := read_standard_errors(source, se, np.flatnonzero(~np.isnan(raw)).tolist(), codes)):
        errors[list(by_node)] = list(by_node.values())
    return errors


def read_inputs(
    tree: Tree,
    traits: Traits,
    *,
    on: str | None = None,
    columns: str | Iterable[str] | None = None,
    transform: Transforms = None,
    se: TraitErrors = None,
    regimes: Regimes | None = None,
    missing: Missing = AUTOMATIC,
    jointly: bool = True,
) -> Inputs:
    """Read and validate the inputs. With `jointly=False`, skip the checks that only a rate matrix needs."""
    if isinstance(tree, dendropy.TreeList | list):  # The usual remedy, fit_trees, takes one trait.
        raise TreeError(f"Got {len(tree)} trees where one is needed. Pick one, or call this for each in a loop.")
    source, codes = wrap_tree(tree), validate_codes(missing)
    flat = source.flatten_and_warn(0.0)
    table = _read_trait_table(traits, source, missing)
    by_trait = dict(se) if isinstance(se, Mapping | pd.Series) else {}
    selected = _validate_columns(columns, table)
    error_columns = [entry for entry in by_trait.values() if isinstance(entry, str)]
    formula = None if on is None else parse_predictor_formula(on, table, [*(selected or ()), *error_columns])
    names = _select_traits(table, selected, formula.predictor_columns if formula else [], error_columns)
    transforms, error_specs = _resolve_transforms(transform, names), _resolve_errors(se, table, names, source, missing)

    nodes = match_rows_to_nodes(source, table)
    on_tree = table[nodes >= 0]
    rows = _parse_trait_values(on_tree, names, codes, jointly=jointly)
    if formula:
        predictor_columns = select_predictor_columns(formula, on_tree, codes)
        rows = rows.assign(**{str(name): column.array for name, column in predictor_columns.items()})
    remedy = "give their means, and their standard errors as se"
    rows, nodes = drop_duplicate_rows(source, rows, nodes[nodes >= 0], remedy)
    raw = np.full((len(flat), len(names)), np.nan)
    raw[nodes] = rows[names].to_numpy()

    shared_predictors, notes, predictors = None, list[Note](), np.zeros((len(flat), 0))
    if formula:
        is_measured = ~np.isnan(raw).all(axis=1)
        shared_predictors, notes = build_predictors(formula, rows[formula.column_names], nodes, is_measured)
        raw[np.isnan(shared_predictors.predictors).any(axis=1)] = np.nan
        predictors = np.nan_to_num(shared_predictors.predictors)
    values, errors = np.empty_like(raw), np.empty_like(raw)
    for index, (trait, column) in enumerate(zip(names, raw.T, strict=True)):
        known_errors = _read_known_errors(source, error_specs[trait], column, codes)
        values[:, index], errors[:, index] = _transform_values(source, trait, transforms[trait], column, known_errors)
    sample = Sample(flat, tuple(names), values, errors, predictors, get_painting(regimes, source))
    if jointly:
        require_identifiable(sample, shared_predictors.names if shared_predictors else ())
        sample = sample.restrict_to_measured()
    return Inputs(source, sample, transforms, shared_predictors, tuple(notes))
