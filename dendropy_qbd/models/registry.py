"""The built-in models by name."""

import re
import reprlib
from collections.abc import Callable

from dendropy_qbd._utils.errors import ModelError, format_choices

from . import gaussian, hidden
from .base import ConstructorArguments, Model
from .diffusions import BoundedBM, BoundedOU, Jumps, Trend
from .driven import CORRELATED, DrivenOptimum, DrivenRate
from .hidden import INDEPENDENT, REGIME_PARAMETERS, CharacterIndependentRegimes
from .paper_models import QBD0, QBD1, QBD2, QBD3, QBD4
from .phased import Phased

_PAPER_MODELS = QBD0, QBD1, QBD2, QBD3, QBD4
_HIDDEN_MODELS = hidden.HiddenRates, hidden.HiddenOptima, hidden.HiddenTrends, hidden.HiddenRegimes
_QBD_MODELS = *_PAPER_MODELS, BoundedBM, Trend, BoundedOU, *_HIDDEN_MODELS, DrivenRate, DrivenOptimum
BUILT_IN: dict[str, type[Model]] = {model.__name__: model for model in _QBD_MODELS}
_PHASED = {name: model for name, model in BUILT_IN.items() if issubclass(model, Phased)}
_RESCALED_MODELS = gaussian.EB, gaussian.Lambda, gaussian.Kappa, gaussian.Delta
GAUSSIAN_MODELS: dict[str, gaussian.GaussianModel] = {
    model.name: model() for model in (gaussian.BM, gaussian.OU, gaussian.Trend, *_RESCALED_MODELS)
}
"""The Gaussian models that need nothing but a tree."""
WHITE = "White"
PAINTED = {
    "BMS": ("sigma2",),
    "OUM": ("theta",),
    "OUMV": ("sigma2", "theta"),
    "OUMA": ("alpha", "theta"),
    "OUMVA": ("sigma2", "alpha", "theta"),
}
"""The Gaussian models of painted regimes, with the parameters that each regime has for itself."""
NAMES = tuple(dict.fromkeys([*GAUSSIAN_MODELS, *PAINTED, WHITE, Jumps.name, CORRELATED, *BUILT_IN]))
"""The names of all models. One that is both Gaussian and a QBD resolves to the QBD."""
NOISE, OUTLIERS = "+noise", "+outliers"
SUFFIXES = (NOISE, OUTLIERS)
"""The suffixes that any model name may have."""
GRID_MODELS: dict[str, type[Model]] = {"BM": BoundedBM, "OU": BoundedOU, "Trend": Trend}
"""For each Gaussian model that evolves along the tree, the QBD that discretises it."""
ONE_PHASE_MODELS: dict[str, type[Model]] = {**GRID_MODELS, Jumps.name: Jumps}
"""The names that the exact engine can take."""


def _parse_model_name(text: str) -> Model | str:
    """Parse a case-insensitive model name, with options as results print them: `HiddenRates(3, free)`."""
    names = {known.casefold(): known for known in NAMES}
    compact = re.sub(r"[\s)]", "", text).casefold().removesuffix("(")
    base_name, *options = re.split(r"[(,:]", compact)
    if base_name not in names:
        raise ModelError(f"There is no model {text!r}. {format_choices(base_name, names.values())}")
    name = names[base_name]
    if name in _PHASED and INDEPENDENT in options:
        options.remove(INDEPENDENT)
        return CharacterIndependentRegimes(_build_phased_model(text, name, options))
    if not options:
        return BUILT_IN[name]() if name in BUILT_IN else name
    if (name, options) == ("QBD0", ["untied"]):
        return QBD0(tied=False)
    return _build_phased_model(text, name, options)


def _build_phased_model(text: str, name: str, options: list[str]) -> Phased:
    arguments: ConstructorArguments = {}
    for option in options:
        if re.fullmatch("[0-9]{1,9}", option):
            arguments["phases"] = int(option)
        elif name == "HiddenRegimes" and ("+" in option or option in REGIME_PARAMETERS):
            arguments["vary"] = option.split("+")
        else:
            arguments["switching"] = option
    if name not in _PHASED or len(arguments) < len(options):
        raise ModelError(
            f"Cannot read the options in {text!r}. Write them as in 'HiddenRates(3, free)', "
            "'HiddenRegimes(alpha+theta)' or 'QBD0(untied)'."
        )
    build: Callable[..., Phased] = _PHASED[name]
    return build(**arguments)


def resolve_model(model: object) -> Model | str:
    """Return a QBD model, or the name of a Gaussian one."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and model in BUILT_IN.values():
        return model()
    if not isinstance(model, str):
        remedy = "Give a name or an object from models; wrap a function in models.Custom."
        raise ModelError(f"{reprlib.repr(model)} is not a model. {remedy}")
    return _parse_model_name(model)


def resolve_with_suffix(model: object) -> tuple[Model | str, str]:
    """Return the model and any suffix such as "+noise", which belongs to the study, like other error options."""
    if not isinstance(model, str):
        return resolve_model(model), ""
    base_name, _, suffix_text = model.rpartition("+")
    suffix = "+" + suffix_text.strip().casefold()
    if not base_name or suffix not in SUFFIXES:
        return resolve_model(model), ""
    resolved = resolve_model(base_name)
    means_no_grid = suffix == OUTLIERS and isinstance(resolved, Trend)
    return Trend.name if means_no_grid else resolved, suffix
