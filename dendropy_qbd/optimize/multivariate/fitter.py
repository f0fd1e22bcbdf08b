"""Look up multivariate models by name, and fit them."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np

from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.workers import OnceCache
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.likelihood.multivariate.gaussian import build_gaussian_problem
from dendropy_qbd.likelihood.multivariate.mixture import MIXTURE_MODEL_NAMES, build_mixture_problem
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, MultivariateProblem
from dendropy_qbd.likelihood.multivariate.processes import GAUSSIAN_MODEL_NAMES
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.registry import NOISE, OUTLIERS, WHITE

from .gaussian import fit_gaussian
from .local import LocalMaximum
from .mixture import fit_mixture

_GAUSSIAN_NAMES = (*GAUSSIAN_MODEL_NAMES, *(name + NOISE for name in GAUSSIAN_MODEL_NAMES), WHITE)
MODEL_NAMES = (*_GAUSSIAN_NAMES, *MIXTURE_MODEL_NAMES)
_DEFAULT_NAMES = ("BM", "BM+noise", "OU", "OU+noise", WHITE, "HiddenRates", "HiddenRates+noise", "BM+outliers")
_PAINTED_NAMES = ("BMS", "BMS+noise", "OUM", "OUM+noise")


def has_estimated_error(name: str) -> bool:
    """Return whether the model estimates independent variance at the tips. Under White all variance is of that kind."""
    return name == WHITE or name.endswith((NOISE, OUTLIERS))


def is_mixture(name: str) -> bool:
    return name not in _GAUSSIAN_NAMES


def get_default_models(sample: Sample) -> list[str]:
    return [*_DEFAULT_NAMES, *(_PAINTED_NAMES if sample.painting else ())]


def normalize_model_names(model: object) -> list[str]:
    """Return the canonical names of the models in `model`, ignoring case and spaces."""
    canonical_names, names = {name.casefold(): name for name in MODEL_NAMES}, []
    for entry in model if isinstance(model, Iterable) and not isinstance(model, str) else [model]:
        name = entry.name if isinstance(entry, Model) else str(entry)
        if (key := "".join(name.split()).casefold()) not in canonical_names:
            raise ModelError(f"There is no model {name!r} for several traits. {format_choices(name, MODEL_NAMES)}")
        names.append(canonical_names[key])
    if not names:
        raise ModelError("There are no models. Name some, or leave model out for the default ones.")
    return list(dict.fromkeys(names))


def require_regimes(names: Iterable[str], sample: Sample) -> None:
    for name in names:
        if name in _PAINTED_NAMES and sample.painting is None:
            raise ModelError(f"{name} needs regimes. Give regimes= (--regimes, --clade or --ages).")


def build_problem(name: str, sample: Sample) -> MultivariateProblem:
    return build_mixture_problem(name, sample) if is_mixture(name) else build_gaussian_problem(name, sample)


class MultivariateFitter:
    """Fits each model of one sample once, whichever thread requests it."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._fits = OnceCache[MultivariateFit]()
        self._maxima = OnceCache[LocalMaximum]()

    def _fit_model(self, name: str) -> MultivariateFit:
        with suppress(np.linalg.LinAlgError):
            if is_mixture(name):
                fit = fit_mixture(build_mixture_problem(name, self._sample), self.get_fit)
            else:
                fit = fit_gaussian(build_gaussian_problem(name, self._sample), self._maxima)
            if np.isfinite(fit.log_likelihood):
                return fit
        raise ModelError(
            f"The likelihood of {name} has no maximum here, as when traits are all but collinear or species lie at "
            "zero distance. Choose fewer traits, or a model with '+noise'."
        )

    def get_fit(self, name: str) -> MultivariateFit:
        return self._fits.get_or_compute(name, partial(self._fit_model, name))
