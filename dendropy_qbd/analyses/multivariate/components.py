"""The phylogenetic principal components: the directions in which the traits evolve independently."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd.likelihood.multivariate.problem import Params

_TIE_TOLERANCE = 1e-6  # Loadings this close are equal but for rounding, as those of two standardised traits always are.


class PrincipalAxes(NamedTuple):
    """The components, from the largest. Each array has a column for each, and the matrices a row for each trait."""

    names: list[str]
    variance_fractions: Floats
    loadings: Floats
    weights: Floats
    origin: Floats

    def compute_scores(self, values: Floats) -> Floats:
        """Project `values`, which are transformed and exclude the predictors' effects, onto the components."""
        return (values - self.origin) @ self.weights


@dataclass(frozen=True, eq=False)
class Components:
    """What `Multivariate.pca` returns, and describes."""

    variance: pd.Series
    loadings: pd.DataFrame
    scores: pd.DataFrame

    def __repr__(self) -> str:
        table = pd.concat([self.variance.to_frame("Proportion of variance").T, self.loadings])
        return table.rename_axis(columns=None).to_string(float_format="{:.3f}".format)


def compute_principal_axes(params: Params, *, correlation: bool = False) -> PrincipalAxes:
    sds = np.sqrt(np.diag(params.rates))
    units = sds if correlation else np.ones(len(sds))
    variances, eigenvectors = np.linalg.eigh(params.rates / np.outer(units, units))
    variances, eigenvectors = variances[::-1].clip(min=0), eigenvectors[:, ::-1]
    loadings = eigenvectors * np.sqrt(variances) * (units / sds)[:, None]
    magnitudes = np.abs(loadings)
    strongest = np.argmax(magnitudes >= (1 - _TIE_TOLERANCE) * magnitudes.max(axis=0), axis=0)
    signs = np.where(loadings[strongest, np.arange(len(sds))] < 0, -1.0, 1.0)
    names = [f"PC{index + 1}" for index in range(len(sds))]
    weights = signs * eigenvectors / units[:, None]
    return PrincipalAxes(names, variances / variances.sum(), signs * loadings, weights, params.coefficients[0])
