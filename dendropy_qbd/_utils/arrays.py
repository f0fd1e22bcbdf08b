"""Array type aliases, and the logistic function and its inverse, whose import from SciPy would be slow."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Flags = NDArray[np.bool_]


def expit(x: ArrayLike) -> Floats:
    return np.exp(-np.logaddexp(0.0, np.negative(x)))


def logit(p: ArrayLike) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(p) - np.log1p(np.negative(p))
