"""Saved fits of several traits. See `docs/development/saved-formats.md`. Every released version must stay readable."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.measured_tree import build_measured_tree
from dendropy_qbd._utils.notes.note import Note, restore_notes, serialize_note_kinds
from dendropy_qbd.data.multivariate.inputs import Inputs
from dendropy_qbd.data.multivariate.predictors import SharedPredictors, TermIndices
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.io import storage
from dendropy_qbd.io.storage import Json
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, Params
from dendropy_qbd.optimize.multivariate.fitter import build_problem
from dendropy_qbd.selection.verdict import Verdict, create_verdict

from .state import CallArguments, MultivariateState

FORMAT, VERSION = "dendropy-qbd multivariate", 2


def _serialize_notes(notes: Sequence[Note]) -> dict[str, object]:
    return {"texts": list(notes), "kinds": serialize_note_kinds(notes)}


def _deserialize_notes(entry: Json) -> tuple[Note, ...]:
    return restore_notes(entry["texts"], entry["kinds"])


def _deserialize_array(entry: Json) -> Floats:
    """Convert `entry` to a float array, with NaN for null."""
    return np.array(entry, dtype=float)


def _serialize_fit(fit: MultivariateFit) -> dict[str, object]:
    """Serialize `fit`. It includes `shared` for readers of the file, as `shape` is on the optimizer's scale."""
    return {
        "model": fit.problem.name,
        "params": {
            "rates": fit.params.rates,
            "noise": fit.params.noise,
            "coefficients": fit.params.coefficients,
            "shape": fit.params.shape,
        },
        "shared": fit.shared,
        "log_likelihood": fit.log_likelihood,
        "likelihood_error": fit.likelihood_error,
        "converged": fit.converged,
        "notes": _serialize_notes(fit.notes),
    }


def _deserialize_fit(entry: Json, sample: Sample) -> MultivariateFit:
    arrays = (_deserialize_array(entry["params"][key]) for key in ("rates", "noise", "coefficients", "shape"))
    return MultivariateFit(
        problem=build_problem(entry["model"], sample),
        params=Params(*arrays),
        shared=entry["shared"],
        log_likelihood=entry["log_likelihood"],
        converged=entry["converged"],
        notes=_deserialize_notes(entry["notes"]),
        likelihood_error=entry["likelihood_error"],
    )


def _serialize_predictors(on: SharedPredictors) -> dict[str, object]:
    terms = {name: [indices.columns, indices.interaction_columns] for name, indices in on.terms.items()}
    return {"text": on.text, "names": on.names, "terms": terms, "predictors": on.predictors}


def _deserialize_predictors(entry: Json) -> SharedPredictors | None:
    if entry is None:
        return None
    terms = {name: TermIndices(*map(tuple, indices)) for name, indices in entry["terms"].items()}
    return SharedPredictors(entry["text"], tuple(entry["names"]), terms, _deserialize_array(entry["predictors"]))


def serialize_state(state: MultivariateState) -> str:
    inputs, sample = state.inputs, state.inputs.sample
    entries = {
        "traits": sample.traits,
        "transforms": [inputs.transforms[trait] for trait in sample.traits],
        "values": sample.values,
        "errors": sample.errors if sample.errors.any() else None,
        "on": None if inputs.on is None else _serialize_predictors(inputs.on),
        "data_notes": _serialize_notes(inputs.notes),
        "given": {
            "models": state.arguments.models,
            "se": state.arguments.se,
            "has_errors_by_trait": state.arguments.has_errors_by_trait,
            "missing": state.arguments.missing,
        },
        "rows": [{"name": name, **_serialize_fit(fit)} for name, fit in state.fits.items()],
        "verdict": {
            "model": state.verdict.model,
            "weights": state.verdict.weights.to_dict(),
            "sentence": state.verdict.sentence,
            "is_settled": state.verdict.is_settled,
        },
        "rivals": state.baseline_scores,
        "failures": state.failures,
        "notes": _serialize_notes(state.notes),
        **storage.serialize_tree_and_painting(inputs.source, sample.painting),
        **storage.serialize_pruning(sample.tree),
    }
    return storage.encode_with_checksum(FORMAT, VERSION, entries)


def _deserialize_inputs(content: Json) -> Inputs:
    source = storage.deserialize_source_tree(content)
    traits, on = tuple(content["traits"]), _deserialize_predictors(content["on"])
    values = _deserialize_array(content["values"])
    errors = np.zeros(values.shape) if content["errors"] is None else _deserialize_array(content["errors"])
    predictors = np.zeros((len(values), 0)) if on is None else np.nan_to_num(on.predictors)
    painting = storage.deserialize_painting(content["regimes"])
    sample = Sample(source.to_flat_tree(), traits, values, errors, predictors, painting)
    if "pruned_root" in content:  # A file without this key was fitted on the full tree.
        sample = replace(sample, tree=build_measured_tree(sample.tree, sample.measured, content["pruned_root"]))
    transforms = dict(zip(traits, content["transforms"], strict=True))
    return Inputs(source, sample, transforms, on, _deserialize_notes(content["data_notes"]))


def _deserialize_verdict(entry: Json) -> Verdict:
    return create_verdict(entry["model"], entry["weights"], [entry["sentence"]], entry["is_settled"])


def _deserialize_arguments(entry: Json) -> CallArguments:
    models, missing = (None if entry[key] is None else tuple(entry[key]) for key in ("models", "missing"))
    return CallArguments(models, entry["se"], entry["has_errors_by_trait"], missing)


def deserialize_state(content: Json) -> MultivariateState:
    inputs = _deserialize_inputs(content)
    fits = {entry["name"]: _deserialize_fit(entry, inputs.sample) for entry in content["rows"]}
    notes, verdict = _deserialize_notes(content["notes"]), _deserialize_verdict(content["verdict"])
    arguments = _deserialize_arguments(content["given"])
    return MultivariateState(inputs, fits, content["failures"], notes, arguments, content["rivals"], verdict)
