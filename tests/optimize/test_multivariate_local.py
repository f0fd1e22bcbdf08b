import numpy as np
import pytest

from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.likelihood.multivariate.problem import MultivariateProblem, Params
from dendropy_qbd.optimize.multivariate.local import maximize_locally

TIP_COUNT = 40


class StarTreeProblem(MultivariateProblem):
    """Independent species, whose best parameters are their mean and covariance."""

    with_data = compute_posterior = get_shared_values = None

    def __init__(self, values):
        tree = FlatTree(np.append(-1, np.zeros(TIP_COUNT, dtype=int)), np.append(0.0, np.ones(TIP_COUNT)))
        padded = np.vstack([np.full(2, np.nan), values])
        super().__init__("star", False, Sample(tree, ("a", "b"), padded, np.zeros(padded.shape), padded[:, :0]))

    def compute_value_and_gradient(self, params):
        inverse = np.linalg.inv(params.rates)
        residuals = self.values[1:] - params.coefficients
        scores = residuals @ inverse
        value = -((scores * residuals).sum() + TIP_COUNT * np.linalg.slogdet(params.rates)[1]) / 2
        return value, Params(
            (scores.T @ scores - TIP_COUNT * inverse) / 2, np.zeros(2), scores.sum(0)[None], np.zeros(0)
        )


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-6, 1e5)])
def test_local_maximum_is_found_in_any_units(units):
    values = np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.9], [0.9, 1]], TIP_COUNT) * units
    result = maximize_locally(
        StarTreeProblem(values), Params(np.diag(np.square(units)), np.zeros(2), values[:1], np.zeros(0))
    )
    assert result.params.rates == pytest.approx(np.cov(values.T, bias=True), rel=5e-3)
    assert result.params.coefficients[0] == pytest.approx(values.mean(axis=0), rel=5e-3)
