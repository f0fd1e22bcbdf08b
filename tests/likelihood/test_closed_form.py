import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import GaussianTraitModel
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.data.study import create_study
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.likelihood.gaussian.engine.least_squares import LeastSquares
from dendropy_qbd.likelihood.gaussian.problem import GaussianProblem
from dendropy_qbd.optimize.profiled import ProfiledObjective

from ..support import EDGE_CASE_TREES, VALUES, parse_newick
from .naive import compute_numerical_gradient


def solve_dense_least_squares(tree, values, errors, decay, shifts, noise, root_mean, root_variance):
    """Solve with the dense covariance. If `root_mean` is None, the root is one more coefficient."""
    size = len(tree)
    inheritance = np.eye(size)
    inheritance[np.arange(1, size), tree.parent[1:]] = -decay[1:]
    is_observed = ~np.isnan(values)
    paths = np.linalg.inv(inheritance)[is_observed]
    root_loading = paths[:, 0] * decay[0]
    covariance = (
        paths * noise @ paths.T
        + root_variance * np.outer(root_loading, root_loading)
        + np.diag(errors[is_observed] ** 2)
    )
    means = paths @ shifts.T
    means = np.column_stack([means, root_loading]) if root_mean is None else means + np.outer(root_loading, root_mean)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    coefficients, squares, *_ = np.linalg.lstsq(whiten @ means[:, 1:], whiten @ (values[is_observed] - means[:, 0]))
    return coefficients[: len(shifts) - 1], squares[0] / is_observed.sum()


@pytest.mark.parametrize("free_root", [False, True])
@pytest.mark.parametrize("columns", [0, 1, 2, 5])
def test_regression_equals_dense_least_squares(columns, free_root):
    rng, size = np.random.default_rng(columns), 40
    tree = FlatTree(np.array([-1, *(rng.integers(node) for node in range(1, size))]), np.ones(size))
    values = np.where(rng.random(size) < 0.6, rng.normal(size=size), np.nan)
    errors = rng.choice([0.0, 0.3], size)
    branches = rng.uniform(0.2, 1, size), rng.normal(size=(1 + columns, size)), rng.uniform(0.1, 2, size)
    root = (None, 0.0) if free_root else (rng.normal(size=1 + columns), 0.7)
    regression = LeastSquares(tree, np.vstack([values, np.zeros((columns, size))]), errors, *branches)
    if free_root:
        regression.add_free_root()
    else:
        regression.add_normal_root(*root)
    dense = solve_dense_least_squares(tree, values, errors, *branches, *root)
    for actual, expected in zip(regression.solve(), dense, strict=True):
        assert_allclose(actual, expected, rtol=1e-9)


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("se", [None, 0.1, "estimate"])
@pytest.mark.parametrize("root", ["ml", "stationary", "fitzjohn", 0.3, "observed"])
def test_profile_gradient_is_correct_and_zero_in_solved_parameters(shape, se, root):
    tree = parse_newick(EDGE_CASE_TREES[shape])
    options = {"root": "ml", "node_values": {tree.seed_node: 0.2}} if root == "observed" else {"root": root}
    problem = create_problem(create_study(tree, VALUES, se=se, **options, levels=101), "OU")
    values = np.array([0.3, 0.8, 0.6, 0.2])[: len(problem.names)]
    full_mask = np.ones(len(values), dtype=bool)
    profile = ProfiledObjective(problem, problem.build_closed_form(full_mask))
    assert profile.solved[:3].tolist() == [se != 0.1, False, True]
    gradient = compute_numerical_gradient(profile.compute_log_likelihood, values)
    assert_allclose(gradient[2], 0, atol=1e-7)
    assert_allclose(profile.compute_value_and_gradient(values, full_mask)[1], gradient, atol=1e-7)


@pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")
@pytest.mark.parametrize("se", [None, 0.3, "estimate"])
@pytest.mark.parametrize(
    ("model", "root", "fixed"),
    [
        ("BM", "ml", {}),
        ("BM", "uniform", {}),
        ("Trend", 3.0, {}),
        ("OU", "ml", {}),
        ("OU", "stationary", {}),
        ("OU", 3.0, {"alpha": 0.02}),
        ("OU", "ml", {"theta": 4.0}),
        ("OU", "ml", {"sigma2": 0.2}),
    ],
)
def test_fits_equal_those_of_the_general_search(mammals, monkeypatch, model, root, fixed, se):
    def fit_model():
        return GaussianTraitModel(mammals, "body_mass", model, transform="log", root=root, se=se).fit(fixed=fixed)

    solved = fit_model()
    monkeypatch.setattr(GaussianProblem, "build_closed_form", lambda *_: None)
    searched = fit_model()
    assert solved.log_likelihood == pytest.approx(searched.log_likelihood, abs=1e-6)
    assert dict(solved.params) == pytest.approx(dict(searched.params), rel=1e-3, abs=1e-4)
    assert list(solved.starts) == list(searched.starts)


@pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")
def test_pure_error_brings_the_rate_to_its_limit(mammals):
    rng = np.random.default_rng(0)
    noise = {tip: (-1) ** index + rng.normal(0, 0.1) for index, tip in enumerate(mammals.leaf_nodes())}
    assert GaussianTraitModel(mammals, noise, se="estimate").fit().at_limit == ("sigma2",)


def test_brownian_motion_needs_no_search(mammals):
    fit = GaussianTraitModel(mammals, "body_mass", transform="log").fit()
    assert fit.starts["sigma2"].tolist() == pytest.approx([fit.params["sigma2"]], rel=1e-12)
