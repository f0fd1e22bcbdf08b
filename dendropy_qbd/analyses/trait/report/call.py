"""Generate the Python code that reproduces a result.

A result does not know the files that its data came from, so the data appear as variables, which comments describe.
Users' text enters only through `repr`, so it cannot become code.
"""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd.data.study import Study
from dendropy_qbd.data.transforms import NO_TRANSFORM
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.hidden import CharacterIndependentRegimes
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.registry import BUILT_IN, ONE_PHASE_MODELS, PAINTED, resolve_with_suffix
from dendropy_qbd.optimize.search.local import METHODS

if TYPE_CHECKING:
    from ..result import FitResult


_INDENT = "    "


def _get_fixed_argument(fits: list[Fit]) -> dict[str, float | None]:
    """Return the user's `fixed` argument: without what a model fixes by default, and with None for what was freed."""
    return {
        parameter.name: fit.fixed.get(parameter.name)
        for fit in fits
        for parameter in fit.problem.parameters
        if fit.fixed.get(parameter.name) != parameter.held
        and parameter.name not in fit.estimate_diagnostics.inactive_optima
    }


def format_arguments(positional: list[str], keywords: dict[str, str]) -> str:
    """Format an argument list in parentheses, with a line for each keyword."""
    lines = [", ".join(positional)] if positional else []
    lines += [f"{name}={value}" for name, value in keywords.items()]
    return "(\n" + "".join(f"{_INDENT}{line},\n" for line in lines) + ")"


def _get_root_argument(study: Study) -> object:
    root = study.options.root
    if isinstance(root, np.ndarray):
        return root.tolist()
    return root[0] if isinstance(root, tuple) and root[0] == root[1] else root


def _format_float(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else f"float('{value}')"  # NumPy's repr would need NumPy.


def format_models(models: dict[str, str], *, with_names: bool) -> str:
    """Format the code of `models` as a dictionary by name, or as a list."""
    if with_names:
        return "{" + ", ".join(f"{name!r}: {model}" for name, model in models.items()) + "}"
    return f"[{', '.join(models.values())}]"


def format_missing_codes(codes: frozenset[float | str]) -> str:
    texts = [repr(code) if isinstance(code, str) else _format_float(code) for code in codes]
    return f"[{', '.join(sorted(texts))}]" if texts else repr("none")


def format_search_keywords(fits: list[Fit], excluded: Collection[str] = ()) -> dict[str, str]:
    """Format the search options. `excluded` names parameters that were fixed, but not by the user."""
    settings = fits[0].settings
    assert settings is not None
    options = {
        "method": settings.method if settings.method in METHODS else None,  # Format 1 may name SciPy's L-BFGS-B.
        "starts": settings.starts,
        "start": settings.start or None,
        "fixed": {name: value for name, value in _get_fixed_argument(fits).items() if name not in excluded} or None,
        "rng": settings.seed,
    }
    return {name: repr(value) for name, value in options.items() if value is not None}


class ScriptBuilder:
    """Collects the variables that a call needs while the call is formatted."""

    def __init__(self, inputs: dict[str, str]) -> None:
        self._regimes: dict[bytes, str] = {}
        self._inputs = inputs

    def add_variable(self, name: str, description: str) -> str:
        self._inputs[name] = description
        return name

    def _add_user_model(self, name: str) -> str:
        count = sum(variable.startswith("model_") for variable in self._inputs)
        return self.add_variable(f"model_{count + 1}", f"your own model {name!r}")

    def format_model(self, fit: Fit) -> str:
        model = fit.problem.model_spec
        suffix = fit.study.records.suffix
        if isinstance(model, str) or (fit.study.options.exact and type(model) in ONE_PHASE_MODELS.values()):
            return repr(fit.problem.model_name + suffix)
        if not isinstance(model, CharacterIndependentRegimes) and type(model) not in BUILT_IN.values():
            return self._add_user_model(model.name)
        if model.phase_names and not suffix and not isinstance(model, CharacterIndependentRegimes):
            arguments = ", ".join(f"{name}={value!r}" for name, value in model.get_constructor_arguments().items())
            return f"qbd.models.{type(model).__name__}({arguments})"
        return repr(model.name + suffix)

    def format_failed_model(self, name: str) -> str:
        try:
            resolve_with_suffix(name)
        except ModelError:
            return self._add_user_model(name)
        return repr(name)

    def _add_regimes(self, painting: Painting) -> str:
        """Return the variable for `painting`. Models that were fitted separately may each have a different one."""
        key = b"".join([repr(painting.names).encode(), painting.regime.tobytes(), painting.length.tobytes()])
        name = self._regimes.setdefault(key, f"regimes_{len(self._regimes) + 1}" if self._regimes else "regimes")
        return self.add_variable(name, f"the Regimes {list(painting.names)!r}")

    def _format_errors(self, study: Study, variable: str = "se") -> str | None:
        errors = study.records.errors
        if errors is None:
            return repr("estimate")
        if not errors:
            return None
        distinct = set(errors.values())
        if len(distinct) == 1 and len(errors) == study.data.measured.sum():
            return repr(float(distinct.pop()))
        return self.add_variable(variable, "the standard errors by taxon")

    def _format_driver(self, driver: Study) -> str:
        options = driver.options
        settings = {"transform": options.transform, "levels": options.levels, "bounds": options.bounds}
        arguments = [self.add_variable("driver", f"the values of {driver.records.name!r}, by taxon, untransformed")]
        arguments += [f"{name}={value!r}" for name, value in settings.items() if value is not None]
        if errors := self._format_errors(driver, "driver_se"):
            arguments.append(f"se={errors}")
        return f"qbd.Driver({', '.join(arguments)})"

    def format_keywords(self, study: Study, *, with_regimes: bool) -> dict[str, str]:
        options = study.options
        settings = {
            "levels": options.levels,
            "bounds": options.bounds,
            "transform": options.transform,
            "root": _get_root_argument(study),
            "stem": float(options.stem) or None,
        }
        keywords = {name: repr(value) for name, value in settings.items() if value is not None}
        if study.records.codes is not None:
            keywords["missing"] = format_missing_codes(study.records.codes)
        if study.records.specimens:  # They give the errors.
            keywords["specimens"] = repr(True)
        elif errors := self._format_errors(study):
            keywords["se"] = errors
        # A named node with one child is a sampled ancestor, whose value may come with those of the tips.
        if (study.data.known & ~study.data.tree.is_tip).any():
            keywords["node_values"] = self.add_variable("node_values", "the values at internal nodes, if not in trait")
        if study.records.phases:
            keywords["phases"] = self.add_variable("phases", "the observed character by taxon")
        if study.driver is not None:
            keywords["driver"] = self._format_driver(study.driver)
        if with_regimes and study.painting is not None:
            keywords["regimes"] = self._add_regimes(study.painting)
        return keywords

    def render_script(self, statements: str) -> str:
        comments = "".join(f"# {name}: {description}\n" for name, description in self._inputs.items())
        return f"import dendropy_qbd as qbd\n\n{comments}{statements}"


def create_script(study: Study) -> ScriptBuilder:
    layout = "one for each specimen" if study.records.specimens else "by taxon"
    trait = f"the values of {study.records.name!r}, {layout}, untransformed"
    return ScriptBuilder({"tree": f"the tree, of {len(study.source.tips):,} tips", "trait": trait})


def format_compare_call(
    script: ScriptBuilder, study: Study, models: str, fits: list[Fit], *, keeps_scale: bool = False
) -> str:
    keywords = {"models": models} | script.format_keywords(study, with_regimes=True)
    if fits:
        keywords |= format_search_keywords(fits)
    if keeps_scale:
        keywords["transform"] = repr(NO_TRANSFORM)
    return "qbd.compare" + format_arguments(["tree", "trait"], keywords)


def format_result_call(script: ScriptBuilder, fit: Fit, variable: str) -> str:
    model, user_model = script.format_model(fit), fit.problem.model_spec
    is_named = not isinstance(user_model, Model) and fit.study.driver is None
    is_gaussian = is_named and not fit.study.records.phases and (user_model in PAINTED or not fit.study.options.exact)
    if (switching := fit.study.records.switching) != "equal":  # Only a comparison gives the character other rates.
        models = f"[{model}, 'HiddenRates({switching})']"
        return f"{variable} = {format_compare_call(script, fit.study, models, [fit])}[{fit.problem.name!r}]"
    class_name = "GaussianTraitModel" if is_gaussian else "QBDTraitModel"
    arguments = format_arguments(["tree", "trait", model], script.format_keywords(fit.study, with_regimes=is_gaussian))
    if fit.settings is None:
        action = f"evaluate({fit.params!r})"
    else:
        action = "fit(" + ", ".join(f"{name}={value}" for name, value in format_search_keywords([fit]).items()) + ")"
    return f"model = qbd.{class_name}{arguments}\n{variable} = model.{action}"


def format_call(result: FitResult) -> str:
    """Return code that assigns `result` to the variable `result`."""
    script = create_script(get_fit(result).study)
    return script.render_script(format_result_call(script, get_fit(result), "result"))
