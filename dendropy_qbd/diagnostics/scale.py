"""Whether an untransformed trait would fit better on the log scale."""

import re
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.errors import QBDError
from dendropy_qbd._utils.notes.comparison import LOG_SCALE_PREFERRED
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.options import EXACT, validate_options
from dendropy_qbd.data.records import Records
from dendropy_qbd.data.study import Study, detach_study
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.models.registry import NOISE
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Settings

# `benchmarks/scale.py` measures the errors that these give.
_MIN_GAIN = 2.7  # In log units: the odds of 15 to 1 that a verdict asks for.
_TRIMMED_COUNT = 2  # Of the largest values. Logarithms shrink a value that is far too large, whatever its cause.
_MIN_VALUE_COUNT = 10
_MIN_RATIO = 3  # Of the largest value to the smallest. Over a narrower range the logarithm is nearly linear.
_MAX_LOGARITHM = 30  # A trait with a larger value is assumed not to be a logarithm already.
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_LOGARITHM_WORD = re.compile(r"ln|log(?!ger|ging|ic|ist)|.*[^ao]log$")


class LogGain(NamedTuple):
    gain: float
    """The increase in log-likelihood, with both densities in the trait's own units."""
    is_robust: bool
    """Whether the gain is also clear without the largest values."""


def _fit_log_likelihood(study: Study, values: dict[int, float], transform: str | None) -> float:
    """Return the maximum log-likelihood of diffusion with noise, as a density in the trait's original units.

    That model covers the whole range from full phylogenetic signal to none.
    """
    measured = {node: (value, value) for node, value in values.items()}
    records = Records(study.records.name, measured, study.records.errors or {}, suffix=NOISE)
    transformed_study = Study(study.source, records, validate_options(EXACT, None, transform, "ml", study.options.stem))
    optimum = Fitter().fit(create_problem(transformed_study, "BM"), Settings())
    return optimum.log_likelihood + float(np.log(transformed_study.transform.derivative(list(values.values()))).sum())


def is_logarithm_name(name: str) -> bool:
    """Return whether a column name has "log" or "ln" as a word or an affix, as lnMass does and ecological does not."""
    tokens = [*_WORD.findall(name), *re.findall("[A-Za-z]+", name)]  # With and without splitting at a change of case.
    return any(_LOGARITHM_WORD.match(token.casefold()) for token in tokens)


def _get_loggable_values(study: Study) -> dict[int, float] | None:
    """Return the measurements by node, or None if the trait is no candidate for the log scale."""
    observed = study.records.values
    if study.options.transform or study.predictors or is_logarithm_name(study.records.name):
        return None
    values = {node: low for node, (low, high) in observed.items() if low == high}
    if len(values) < _MIN_VALUE_COUNT or any(low <= 0 for low, _ in observed.values()):
        return None
    return values if max(values.values()) >= _MIN_RATIO * min(values.values()) else None


def measure_log_gain(study: Study) -> LogGain | None:
    """Return the gain from logarithms, or None unless they fit clearly better than the untransformed values."""
    values = _get_loggable_values(study)
    if values is None:
        return None
    study = detach_study(study)  # The tree has given its warnings already.
    largest = sorted(values, key=values.__getitem__)[-_TRIMMED_COUNT:]
    trimmed = {node: value for node, value in values.items() if node not in largest}
    try:
        on_log_scale = _fit_log_likelihood(study, values, "log")
        gain = on_log_scale - _fit_log_likelihood(study, values, None)
        if not gain > _MIN_GAIN:
            return None
        # Logarithms of sizes are often still right-skewed, but so mildly that square roots fit better than logarithms.
        if max(values.values()) < _MAX_LOGARITHM and _fit_log_likelihood(study, values, "sqrt") > on_log_scale:
            return None
        trimmed_gain = _fit_log_likelihood(study, trimmed, "log") - _fit_log_likelihood(study, trimmed, None)
    except QBDError:  # The trimmed values may all be equal.
        return None
    return LogGain(gain, trimmed_gain > _MIN_GAIN)


def create_scale_notes(log_gain: LogGain | None) -> list[Note]:
    """Return the advice to take logarithms, if `log_gain` is robust."""
    return [LOG_SCALE_PREFERRED(gain=log_gain.gain)] if log_gain and log_gain.is_robust else []


def create_scale_note(study: Study) -> Note | None:
    """Return the advice to take logarithms, if the gain is clear both with and without the largest values."""
    return next(iter(create_scale_notes(measure_log_gain(study))), None)
