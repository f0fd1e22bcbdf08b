"""Saved results. See `docs/development/saved-formats.md`. Every released version must stay readable."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, TraitError
from dendropy_qbd._utils.measured_tree import MeasuredTree
from dendropy_qbd._utils.notes.note import restore_notes, serialize_note_kinds
from dendropy_qbd.data.options import Options, validate_options
from dendropy_qbd.data.records import Records
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.io.storage import (
    Json,
    ModelRequiredError,
    deserialize_painting,
    deserialize_source_tree,
    encode_with_checksum,
    serialize_pruning,
    serialize_tree_and_painting,
    wrap_read_errors,
)
from dendropy_qbd.io.text.files import PathLike
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.factory import build_full_tree_problem
from dendropy_qbd.likelihood.measured_clade import restrict_to_measured
from dendropy_qbd.models.base import Blocks, Model
from dendropy_qbd.models.chain.generator import unstack_blocks
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.hidden import CharacterIndependentRegimes
from dendropy_qbd.models.parameter import Parameter
from dendropy_qbd.models.phased import Phased
from dendropy_qbd.models.registry import BUILT_IN, NOISE, ONE_PHASE_MODELS, resolve_model, resolve_with_suffix
from dendropy_qbd.optimize.optimum import Optimum, Settings
from dendropy_qbd.optimize.search.local import TRUST_BFGS

FORMAT, VERSION = "dendropy-qbd result", 5
_GAUSSIAN_IN_VERSION_1 = ("BM", "OU")  # Format 1 has no `gaussian` key, and its Trend is always the QBD.


class FrozenModel(Model):
    """A user-defined model as it is saved: its rate blocks at the fitted parameters, without code."""

    is_frozen = True

    def __init__(self, entry: Json) -> None:
        self.name, self.phase_names = entry["name"], tuple(entry["phases"])
        self.parameters = tuple(Parameter(p["name"], p["kind"], held=p["held"]) for p in entry["parameters"])
        self.is_driven = entry["within"] is None
        self._up, self._down, self._within = (np.array(entry[key], dtype=float) for key in ("up", "down", "within"))

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        return self._up, self._down, self._within

    def compute_driven_rates(self, values: Floats, grid: Grid) -> tuple[Floats, Floats]:
        return self._up, self._down


def _serialize_blocks(model: Model, values: Floats, grid: Grid) -> dict[str, object]:
    """Serialize `model` for `FrozenModel`. A driven model has only the rates `up` and `down`."""
    rates = model.compute_jump_rates(values[: len(model.parameters)], grid)
    up, down, within = (rates[0], rates[1], None) if model.is_driven else unstack_blocks(rates)
    return {
        "name": model.name,
        "phases": model.phase_names,
        "parameters": [{"name": p.name, "kind": p.kind, "held": p.held} for p in model.parameters],
        "up": up,
        "down": down,
        "within": within,
    }


def _serialize_model(fit: Fit) -> dict[str, object]:
    if fit.problem.companion and not fit.problem.is_driven:
        return _serialize_trait_model(fit, fit.problem.trait_problem) | {"independent": True}
    return _serialize_trait_model(fit, fit.problem)


def _serialize_trait_model(fit: Fit, problem: Problem) -> dict[str, object]:
    model = problem.model_spec
    if isinstance(model, str) or (problem.grid is None and type(model) in ONE_PHASE_MODELS.values()):
        return {"class": problem.model_name, "arguments": {}, "gaussian": True}
    if problem.chain_model is not None and type(model) not in BUILT_IN.values():
        return {"class": None, **_serialize_blocks(problem.chain_model, fit.values, problem.data.grid)}
    return {"class": type(model).__name__, "arguments": model.get_constructor_arguments()}


def _serialize_options(options: Options) -> dict[str, object]:
    entry: dict[str, object] = {
        "levels": options.levels,
        "bounds": options.bounds,
        "transform": options.transform,
        "root": options.root,
        "stem": float(options.stem),
    }
    if isinstance(options.root, tuple):
        entry["root"] = {"range": options.root}
    elif isinstance(options.root, np.ndarray):
        entry["root"] = {"weights": options.root}
    return entry


def _serialize_missing_codes(codes: frozenset[float | str]) -> dict[str, list[str]]:
    """Serialize the missing-value `codes`. Numbers are stored as strings, because they may be infinite."""
    string_codes = {code for code in codes if isinstance(code, str)}
    return {"numbers": sorted(map(str, codes - string_codes)), "words": sorted(string_codes)}


def _serialize_trait(records: Records) -> dict[str, object]:
    return {
        "name": records.name,
        "annotations": records.annotations,
        "values": [[node, *bounds] for node, bounds in records.values.items()],
        "errors": None if records.errors is None else list(records.errors.items()),
        "noise": bool(records.suffix),
        **({"suffix": records.suffix} if records.suffix not in ("", NOISE) else {}),
        "phases": [[node, sorted(phases)] for node, phases in records.phases.items()],
        "missing": None if records.codes is None else _serialize_missing_codes(records.codes),
        "specimens": records.specimens,
        "switching": records.switching,
        **({"family": records.family, "responses": list(records.responses.items())} if records.family else {}),
    }


def _serialize_settings(settings: Settings) -> dict[str, object]:
    return {
        "method": settings.method,
        "starts": settings.starts,
        "start": settings.start,
        "fixed": settings.fixed,
        "seed": settings.seed,
    }


def _serialize_optimum(optimum: Optimum) -> dict[str, object]:
    return {
        "log_likelihood": optimum.log_likelihood,
        "converged": optimum.converged,
        "at_limit": optimum.at_limit,
        "flat": optimum.flat,
        "notes": optimum.notes,
        "starts": optimum.starts,
        "note_kinds": serialize_note_kinds(optimum.notes),
    }


def serialize_fit(fit: Fit) -> dict[str, object]:
    return {
        "model": _serialize_model(fit),
        "options": _serialize_options(fit.study.options),
        "search": None if fit.settings is None else _serialize_settings(fit.settings),
        "params": fit.params,
        "fit": _serialize_optimum(fit.optimum),
        "trait": _serialize_trait(fit.study.records),
        **serialize_pruning(fit.problem.data.tree),
    }


def encode_fit(fit: Fit) -> str:
    entries = serialize_fit(fit) | serialize_tree_and_painting(fit.study.source, fit.study.painting)
    if (driver := fit.study.driver) is not None:
        entries["driver"] = {"trait": _serialize_trait(driver.records), "options": _serialize_options(driver.options)}
    return encode_with_checksum(FORMAT, VERSION, entries)


def _deserialize_options(options: Json) -> Options:
    root = options["root"]
    if not isinstance(root, str):
        root = tuple(root["range"]) if "range" in root else root["weights"]
    return validate_options(options["levels"], options["bounds"], options["transform"], root, options["stem"])


def _deserialize_records(trait: Json) -> Records:
    codes = trait.get("missing")
    return Records(
        trait["name"],
        {node: (low, high) for node, low, high in trait["values"]},
        None if trait["errors"] is None else dict(trait["errors"]),
        {node: frozenset(phases) for node, phases in trait["phases"]},
        tuple(trait["annotations"]),
        trait.get("suffix", NOISE if trait.get("noise") else ""),
        trait.get("family", ""),
        dict(trait.get("responses", ())),
        trait.get("switching", "equal"),
        codes=None if codes is None else frozenset([*map(float, codes["numbers"]), *codes["words"]]),
        specimens=trait.get("specimens", False),
    )


def _deserialize_model(model: Json) -> Model | str:
    if model["class"] is None:
        return FrozenModel(model)
    if model.get("gaussian"):  # Trend is also the name of a QBD.
        return str(model["class"])
    if model["arguments"]:
        return BUILT_IN[model["class"]](**model["arguments"])
    return resolve_model(model["class"])


def _rebuild_problem(study: Study, model: Model | str, *, joint: bool) -> Problem:
    """Build the problem of a saved fit.

    In format 1, a Gaussian model from a comparison stored the observed phases but excluded their likelihood.
    """
    problem = build_full_tree_problem(study, model)
    return problem.trait_problem if study.records.phases and not joint else problem


def _deserialize_settings(content: Json) -> Settings | None:
    """Files in format 2 or later may record trust-BFGS as "L-BFGS-B". In format 1 that name means SciPy's method."""
    if (entry := content["search"]) is None:
        return None
    method = TRUST_BFGS if entry["method"] == "L-BFGS-B" and content["format_version"] > 1 else entry["method"]
    return Settings(method, entry["starts"], entry["start"], entry["fixed"], entry["seed"])


def _deserialize_optimum(entry: Json, values: Floats) -> Optimum:
    return Optimum(
        values=values,
        log_likelihood=-math.inf if entry["log_likelihood"] is None else entry["log_likelihood"],
        converged=entry["converged"],
        at_limit=tuple(entry["at_limit"]),
        flat=tuple(entry["flat"]),
        notes=restore_notes(entry["notes"], entry.get("note_kinds")),
        starts=[{key: math.nan if value is None else value for key, value in row.items()} for row in entry["starts"]],
    )


def _deserialize_study(entry: Json, source: SourceTree) -> Study:
    records, options = _deserialize_records(entry["trait"]), _deserialize_options(entry["options"])
    study = Study(source, records, options, deserialize_painting(entry.get("regimes")))
    return replace(study, driver=_deserialize_study(entry["driver"], source)) if entry.get("driver") else study


def _restore_fit(content: Json, source: SourceTree, model: Model | str) -> Fit:
    study = _deserialize_study(content, source)
    joint = bool(study.records.phases) and content["model"].get("independent", False)
    if joint and isinstance(model, Phased):
        model = CharacterIndependentRegimes(model)
    problem = _rebuild_problem(study, model, joint=joint)
    if "pruned_root" in content:  # A file without this key was fitted on the full tree.
        problem = restrict_to_measured(problem, keep_root=content["pruned_root"] == 0)
    optimum = _deserialize_optimum(content["fit"], problem.parse_params(content["params"]))
    return Fit(study, problem, _deserialize_settings(content), optimum)


def _matches_saved_likelihood(problem: Problem, fit: Fit) -> bool:
    log_likelihood = problem.refine_resolution(fit.values).compute_log_likelihood(fit.values)
    return math.isclose(log_likelihood, fit.optimum.log_likelihood, abs_tol=1e-6)


def _attach_user_model(fit: Fit, model: Model | str, path: PathLike) -> Fit:
    resolved, suffix = resolve_with_suffix(model)
    if isinstance(resolved, Model) and resolved.name == fit.problem.model_spec:  # Exact Trend, by its QBD's name.
        resolved = resolved.name
    problem = _rebuild_problem(fit.study.with_suffix(suffix), resolved, joint=fit.problem.companion is not None)
    if isinstance(tree := fit.problem.data.tree, MeasuredTree):
        problem = problem.with_data(replace(problem.data, tree=tree))
    if problem.names == fit.problem.names and _matches_saved_likelihood(problem, fit):
        return replace(fit, problem=problem)
    raise ModelError(f"{problem.name} does not give the likelihood saved in {path}. Give the model that was fitted.")


def _is_user_subclass(model: Json) -> bool:
    """Return whether `model` is a user's subclass of a built-in model.

    Without a grid, only its class name and arguments are saved.
    """
    return model["class"] is not None and not model.get("gaussian") and model["class"] not in BUILT_IN


def _restore_subclass_fit(content: Json, source: SourceTree, model: Model | str | None, path: PathLike) -> Fit:
    """Restore the fit with `model`, or if that is None with the built-in model that gives the saved likelihood."""
    candidates = [] if model is None else [resolve_with_suffix(model)[0]]
    for built_in in BUILT_IN.values() if model is None else ():
        with suppress(TypeError, ModelError):
            candidates.append(built_in(**content["model"]["arguments"]))
    for candidate in candidates:
        with suppress(ModelError, TraitError):
            fit = _restore_fit(content, source, candidate)
            if _matches_saved_likelihood(fit.problem, fit):
                return fit
    raise ModelRequiredError(f"{path} was fitted with your own {content['model']['class']}. Give that model as model=.")


def deserialize_fit(content: Json, source: SourceTree, model: Model | str | None, path: PathLike) -> Fit:
    if _is_user_subclass(content["model"]):
        return _restore_subclass_fit(content, source, model, path)
    return _restore_fit(content, source, _deserialize_model(content["model"]))


def load_fit(content: Json, model: Model | str | None, path: PathLike) -> Fit:
    with wrap_read_errors(path):
        if content["format_version"] == 1:
            entry = content["model"]
            content = content | {"model": entry | {"gaussian": entry["class"] in _GAUSSIAN_IN_VERSION_1}}
        fit = deserialize_fit(content, deserialize_source_tree(content), model, path)
    return fit if model is None or _is_user_subclass(content["model"]) else _attach_user_model(fit, model, path)
