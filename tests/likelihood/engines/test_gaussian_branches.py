"""The Gaussian engine with any step on each branch."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.likelihood.gaussian.engine.pruning import GaussianPruning
from dendropy_qbd.models.gaussian_branches import Branches

from ..naive import compute_numerical_gradient

NODE_COUNT = 12
PRIOR = 0.3, 0.5


def compute_dense_log_density(parent, values, decay, shift, noise, error_variance):
    """Treat each node as a sum of independent normals: one for the root, and one for each branch."""
    loadings, means = np.zeros((NODE_COUNT + 1, NODE_COUNT + 1)), np.zeros(NODE_COUNT + 1)
    loadings[-1, -1], means[-1] = PRIOR[1] ** 0.5, PRIOR[0]
    for node in range(NODE_COUNT):
        loadings[node] = decay[node] * loadings[parent[node]]
        loadings[node, node] = noise[node] ** 0.5
        means[node] = decay[node] * means[parent[node]] + shift[node]
    observed = np.flatnonzero(~np.isnan(values))
    covariance = loadings[observed] @ loadings[observed].T + np.diag(error_variance[observed])
    return multivariate_normal(means[observed], covariance).logpdf(values[observed])


@pytest.mark.parametrize("seed", range(5))
def test_any_branches_equal_the_dense_normal(seed):
    rng = np.random.default_rng(seed)
    parent = np.array([-1, *(rng.integers(node) for node in range(1, NODE_COUNT))])
    values = np.where(rng.random(NODE_COUNT) < 0.7, rng.normal(size=NODE_COUNT), np.nan)
    branch_values = rng.uniform(0.2, 1.2, size=(4, NODE_COUNT))
    pruning = GaussianPruning(
        FlatTree(parent, np.ones(NODE_COUNT)), values, branch_values[3] ** 0.5, Branches(*branch_values[:3])
    )
    root_term = pruning.apply_normal_prior(*PRIOR)

    def compute_reference(flat):
        return compute_dense_log_density(parent, values, *np.reshape(flat, (4, NODE_COUNT)))

    assert pruning.log_contrasts + root_term.log_value == pytest.approx(compute_reference(branch_values), abs=1e-10)
    derivatives = pruning.compute_derivatives(root_term)
    expected = compute_numerical_gradient(compute_reference, branch_values.ravel())
    assert_allclose(np.concatenate([*derivatives.branches, derivatives.error_variance]), expected, rtol=1e-5, atol=1e-7)
