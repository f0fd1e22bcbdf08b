"""Saved regressions. See `docs/development/saved-formats.md`. Every released version must stay readable.

Release 0.2.0 misread some formulas, and did not save what the dot stood for. It did save the residuals, so the right
reading is the one under which the saved coefficients give them.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, combinations, islice, permutations

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError, QBDError
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.formula import Formula, ParseOptions
from dendropy_qbd.data.formulas.response import CONTINUOUS
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.io import storage
from dendropy_qbd.io.storage import Json
from dendropy_qbd.io.text.files import PathLike
from dendropy_qbd.io.trees.source import SourceTree

from ..trait.storage import deserialize_fit, serialize_fit
from .basis import Basis
from .fit import RegressionFit
from .pooling import PooledFit
from .state import CallArguments, RegressionState

FORMAT, VERSION = "dendropy-qbd regression", 3
_RESULT_FORMAT_VERSION = 2  # The version of saved results in which each fit of the residuals is written.
_RESIDUAL_TOLERANCE = 1e-9  # Relative to the largest product that is summed.
_MAX_PERMUTATIONS = 720


def _iter_column_orders(names: list[str]) -> Iterator[list[str]]:
    """Yield candidate column orders. The file has the order of first use, which is nearly that of the table."""
    for name in names:
        others = [other for other in names if other != name]
        yield from ([*others[:index], name, *others[index:]] for index in range(len(names)))
    yield from map(list, islice(permutations(names), _MAX_PERMUTATIONS))


def _iter_parse_options(text: str, names: list[str]) -> Iterator[ParseOptions]:
    """Yield candidate options, the current ones first. The old dot could include the response's columns anywhere."""
    yield from (ParseOptions(), ParseOptions(old_rules=True))
    formula = Formula(text, names, ParseOptions(dot=names, old_rules=True))
    if formula.parse_options.dot is None:
        return
    response_columns = formula.response.columns
    sizes = range(len(response_columns), -1, -1)
    for included in chain.from_iterable(combinations(response_columns, size) for size in sizes):
        dot = [name for name in names if name in included or name not in response_columns]
        for order in _iter_column_orders(dot):
            if not included:
                yield ParseOptions(order)
            yield ParseOptions(order, old_rules=True)


def _match_residuals(design: Design, coefficients: Floats, residuals: Floats) -> bool:
    if design.matrix.shape[1] != len(coefficients) or (design.used != np.isfinite(residuals)).any():
        return False
    products = design.matrix * coefficients
    error = design.net_response - products.sum(axis=1) - residuals[design.used]
    return bool(np.abs(error).max() <= _RESIDUAL_TOLERANCE * max(np.abs(products).max(), np.abs(design.response).max()))


def _restore_version_1_design(text: str, table: pd.DataFrame, coefficients: Floats, residuals: Floats) -> Design:
    """Rebuild the design that 0.2.0 saved. `residuals` has NaN for each row of `table` that was not used."""
    names = list(table.columns)
    for options in _iter_parse_options(text, names):
        with suppress(QBDError):
            formula = Formula(text, names, options._replace(legacy_factors=True))
            if _match_residuals(design := Design(formula, table), coefficients, residuals):
                return design
    raise ModelError(f"Under no reading of {text!r} do the saved coefficients give the saved residuals. Fit it again.")


def _serialize_column(column: pd.Series) -> dict[str, object]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {"levels": column.cat.categories.tolist(), "codes": column.cat.codes.to_numpy()}
    return {"numbers": column.to_numpy()}


def _load_column(entry: Json) -> object:
    if "levels" in entry:
        return pd.Categorical.from_codes(entry["codes"], entry["levels"])
    return np.array(entry["numbers"], dtype=float)


def _serialize_fit(regression: RegressionFit) -> dict[str, object]:
    return {
        "coefficients": regression.estimates,
        "artefact": regression.is_artifact,
        "plain": None if regression.base_fit is None else _serialize_fit(regression.base_fit),
        **serialize_fit(regression.fit),
    }


def serialize_state(state: RegressionState) -> str:
    table, options, call = state.design.table, state.design.formula.parse_options, state.call_arguments
    studies = [regression.fit.study for regression in state.best.tree_fits]
    trees = [
        {
            **storage.serialize_tree_and_painting(study.source, study.painting),
            "nodes": nodes,
            "lines": {name: _serialize_fit(model.tree_fits[index]) for name, model in state.models.items()},
        }
        for index, (nodes, study) in enumerate(zip(state.nodes, studies, strict=True))
    ]
    content = {
        "formula": state.design.formula.text,
        "reading": {
            "dot": options.dot,
            "logical": [name for name in options.logical if name in table],
            "old_rules": options.old_rules,
            "legacy_factors": options.legacy_factors,
        },
        "family": state.design.family,
        "taxa": [str(getattr(name, "label", name)) for name in table.index],
        "columns": {name: _serialize_column(column) for name, column in table.items()},
        "failures": state.failures,
        "given": call and {"se": call.se, "has_errors_by_taxon": call.has_errors_by_taxon, "burnin": call.burnin},
        "trees": trees,
    }
    return storage.encode_with_checksum(FORMAT, VERSION, content)


def _load_residual_fit(tree: Json, entry: Json, source: SourceTree, path: PathLike) -> Fit:
    return deserialize_fit(tree | entry | {"format_version": _RESULT_FORMAT_VERSION}, source, None, path)


def _load_first_fit(tree: Json, nodes: Ints, path: PathLike) -> tuple[Floats, Floats]:
    """Load the first fit's coefficients, and its residual in each row of the table, or NaN."""
    entry = next(iter(tree["lines"].values()))
    fit = _load_residual_fit(tree, entry, storage.deserialize_source_tree(tree), path)
    residuals = [fit.study.records.values.get(node, (np.nan,))[0] for node in nodes.tolist()]
    return np.array(entry["coefficients"], dtype=float), np.array(residuals, dtype=float)


def _load_tree_fits(design: Design, tree: Json, nodes: Ints, path: PathLike) -> dict[str, RegressionFit]:
    source = storage.deserialize_source_tree(tree)
    basis = Basis(design, source.to_flat_tree(), nodes[design.used])

    def load_fit(entry: Json) -> RegressionFit:
        fit = _load_residual_fit(tree, entry, source, path)
        base_fit = None if entry["plain"] is None else load_fit(entry["plain"])
        return RegressionFit(basis, np.array(entry["coefficients"], dtype=float), fit, entry["artefact"], base_fit)

    return {name: load_fit(entry) for name, entry in tree["lines"].items()}


def load_state(content: Json, path: PathLike) -> RegressionState:
    table = pd.DataFrame({column: _load_column(entry) for column, entry in content["columns"].items()}, content["taxa"])
    nodes = [np.array(tree["nodes"], dtype=np.int64) for tree in content["trees"]]
    if content["format_version"] == 1:
        coefficients, residuals = _load_first_fit(content["trees"][0], nodes[0], path)
        design = _restore_version_1_design(content["formula"], table, coefficients, residuals)
    else:
        entry = content["reading"]
        options = ParseOptions(entry["dot"], entry["logical"], entry["old_rules"], entry.get("legacy_factors", True))
        formula = Formula(content["formula"], list(table.columns), options)
        design = Design(formula, table, content.get("family", CONTINUOUS))
    trees = zip(content["trees"], nodes, strict=True)
    tree_fits = [_load_tree_fits(design, tree, tree_nodes, path) for tree, tree_nodes in trees]
    models = {name: PooledFit([fits[name] for fits in tree_fits]) for name in tree_fits[0]}
    stored = content.get("given")
    call_arguments = CallArguments(stored["se"], stored["has_errors_by_taxon"], stored["burnin"]) if stored else None
    return RegressionState(design, nodes, models, content["failures"], call_arguments)
