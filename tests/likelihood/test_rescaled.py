"""Early burst and Pagel's models."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dendropy_qbd import GaussianTraitModel, ModelError, compare, load_result, simulate

from ..support import EDGE_CASE_TREES, VALUES, generate_random_newick, load_real_data, parse_newick, read_reference
from .naive import compute_numerical_gradient

PARAMS = {"EB": [0.4, -0.7], "Lambda": [0.4, 0.6], "Kappa": [0.4, 0.3], "Delta": [0.4, 2.2]}


def compute_dense_covariance(tree, name, sigma2, value):
    paths = [[tip, *tip.ancestor_iter()][:-1] for tip in tree.leaf_node_iter()]

    def compute_shared_lengths(power):
        def sum_shared_length(one, other):
            return sum(node.edge.length**power for node in one if node in other and node.edge.length)

        return np.array([[sum_shared_length(one, other) for other in paths] for one in paths])

    depth = compute_shared_lengths(1)
    transformed = {
        "EB": lambda: np.expm1(value * depth) / value,
        "Lambda": lambda: value * depth + (1 - value) * np.diag(np.diag(depth)),
        "Kappa": lambda: compute_shared_lengths(value),
        "Delta": lambda: depth.max() * (depth / depth.max()) ** value,
    }
    return sigma2 * transformed[name]()


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("name", PARAMS)
def test_against_a_dense_covariance_matrix(name, shape):
    tree = parse_newick(EDGE_CASE_TREES[shape])
    values = [VALUES[tip.taxon.label] for tip in tree.leaf_node_iter()]
    covariance = compute_dense_covariance(tree, name, *PARAMS[name]) + 0.1**2 * np.eye(4)
    model = GaussianTraitModel(tree, VALUES, name, root=0.3, se=0.1)
    expected = multivariate_normal([0.3] * 4, covariance).logpdf(values)
    assert model.log_likelihood(PARAMS[name]) == pytest.approx(expected, abs=1e-10)
    gradient = compute_numerical_gradient(model.log_likelihood, np.array(PARAMS[name]))
    np.testing.assert_allclose(model.gradient(PARAMS[name]), gradient, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "row", list(read_reference("standard_fits").itertuples()), ids=lambda r: f"{r.dataset}-{r.model}"
)
def test_fits_agree_with_phylolm(row):
    tree, table = load_real_data(row.dataset)
    fit = GaussianTraitModel(
        tree, table[row.trait], row.model, transform="log" if row.take_log == "yes" else None
    ).fit()
    assert fit.log_likelihood == pytest.approx(row.log_likelihood, abs=1e-3)
    assert fit.converged


@pytest.mark.parametrize("name", PARAMS)
def test_the_unit_of_time_changes_nothing(mammals, name):
    before = GaussianTraitModel(mammals, "home_range", name, transform="log").fit().log_likelihood
    mammals.scale_edges(1e9)
    after = GaussianTraitModel(mammals, "home_range", name, transform="log").fit().log_likelihood
    assert after == pytest.approx(before, abs=1e-4)


@pytest.mark.parametrize("name", PARAMS)
def test_simulated_parameters_are_recovered_and_saved(name, tmp_path):
    tree = parse_newick(generate_random_newick(np.random.default_rng(1), 400))
    trait = simulate(tree, name, PARAMS[name], rng=1).tips[10:]
    fit = GaussianTraitModel(tree, trait, name).fit()
    interval = fit.intervals(level=0.999).iloc[1]
    assert interval["lower"] < PARAMS[name][1] < interval["upper"]
    assert fit.notes == ()
    fit.save(tmp_path / "fit.json")
    assert load_result(tmp_path / "fit.json").summary() == fit.summary()
    assert np.isfinite(fit.ancestral_states()["upper"]).all()


def test_a_fit_equal_to_bm_has_a_note(mammals):
    comparison = compare(mammals, "home_range", ["BM", "EB", "Lambda+noise"], levels="exact", transform="log")
    (note,) = comparison["EB"].notes
    assert note.kind == "no_rescaling"
    assert "early burst" in comparison.summary()


def test_a_rising_rate_is_refused(mammals):
    with pytest.raises(ModelError, match="0 or less"):
        GaussianTraitModel(mammals, "home_range", "EB").log_likelihood([1.0, 0.1])


@pytest.mark.parametrize("se", [None, 0.01])
@pytest.mark.parametrize("time_unit", [1e-6, 1e6])
def test_kappa_above_one_is_estimated_in_any_time_unit(time_unit, se):
    tree = parse_newick(generate_random_newick(np.random.default_rng(1), 150))
    trait = simulate(tree, "Kappa", [0.4, 1.9], rng=1).tips
    expected = GaussianTraitModel(tree, trait, "Kappa", se=se).fit()
    assert expected.params["kappa"] == pytest.approx(1.9, abs=0.3)
    assert expected.notes == ()
    tree.scale_edges(time_unit)
    actual = GaussianTraitModel(tree, trait, "Kappa", se=se).fit()
    assert actual.params["kappa"] == pytest.approx(expected.params["kappa"], abs=1e-3)
    assert actual.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
