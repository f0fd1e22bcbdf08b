"""Scales on which a trait may be modelled."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dendropy_qbd._utils.arrays import Flags, Floats, expit, logit
from dendropy_qbd._utils.errors import ModelError, format_choices


class Transform(NamedTuple):
    forward: Callable[[ArrayLike], Floats]
    inverse: Callable[[ArrayLike], Floats]
    derivative: Callable[[ArrayLike], Floats]
    is_in_domain: Callable[[ArrayLike], Flags]
    domain: str

    def to_original_scale(self, value: float) -> float:
        """Convert one transformed value to the trait's original units."""
        return float(self.inverse(value))


def _is_positive(x: ArrayLike) -> Flags:
    return np.greater(x, 0)


_TRANSFORMS = {
    None: Transform(np.asarray, np.asarray, np.ones_like, np.isfinite, "finite"),
    "log": Transform(np.log, np.exp, lambda x: np.divide(1, x), _is_positive, "above 0"),
    "log10": Transform(
        forward=np.log10,
        inverse=lambda y: np.power(10.0, y),
        derivative=lambda x: 1 / np.multiply(x, math.log(10)),
        is_in_domain=_is_positive,
        domain="above 0",
    ),
    "sqrt": Transform(
        forward=np.sqrt,
        # Widened bounds may reach below zero on this scale. All that lies there is reported as 0.
        inverse=lambda y: np.maximum(y, 0.0) ** 2,
        derivative=lambda x: 0.5 / np.sqrt(x),
        is_in_domain=lambda x: np.greater_equal(x, 0),
        domain="0 or more",
    ),
    "logit": Transform(
        forward=logit,
        inverse=expit,
        derivative=lambda x: 1 / np.multiply(x, np.subtract(1, x)),
        is_in_domain=lambda x: _is_positive(x) & np.less(x, 1),
        domain="between 0 and 1",
    ),
}
NO_TRANSFORM = "none"
"""The identity, as an explicit choice. With None, `compare` and `multivariate` may select the log scale."""
NAMES = (*(name for name in _TRANSFORMS if name), NO_TRANSFORM)


def normalize_transform(name: str | None) -> str | None:
    """Validate `name`, and return it with None for the identity."""
    if name is not None and not (isinstance(name, str) and name in NAMES):
        raise ModelError(f"There is no transform {name!r}. {format_choices(name, NAMES)}")
    return None if name == NO_TRANSFORM else name


def get_transform(name: str | None) -> Transform:
    return _TRANSFORMS[normalize_transform(name)]
