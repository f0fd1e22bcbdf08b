import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import truncnorm

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, TraitError
from dendropy_qbd.inference.fit import get_fit

from ...support import EDGE_CASE_TREES, VALUES, load_real_data, parse_newick, read_reference
from ..naive import compute_naive_conditional, compute_naive_moments, compute_numerical_gradient


@pytest.mark.parametrize(
    "row", list(read_reference("gaussian_fits").itertuples()), ids=lambda r: f"{r.trait}-{r.model}"
)
def test_fits_equal_phylolm_and_geiger(row):
    tree, table = load_real_data(row.dataset)
    se = table[row.se] if row.se else None
    fit = GaussianTraitModel(tree, table[row.trait], row.model, transform=row.transform, se=se).fit()
    assert fit.log_likelihood == pytest.approx(row.log_likelihood, abs=1e-4)
    assert (fit.k, fit.converged) == (row.k, True)
    assert fit.params["sigma2"] == pytest.approx(row.sigma2, rel=1e-3)
    assert fit.params.get("alpha", 0) == pytest.approx(row.alpha or 0, rel=1e-3)
    assert fit.ancestral_states(transformed=True)["mean"][0] == pytest.approx(row.root, abs=1e-3)


def test_ancestors_equal_fastanc(mammals):
    fit = GaussianTraitModel(mammals, "body_mass", transform="log").fit()
    states = fit.ancestral_states(transformed=True)
    for row in read_reference("mammals_bm_ancestors").itertuples():
        node = mammals.mrca(taxon_labels=[row.tip_a.replace("_", " "), row.tip_b.replace("_", " ")])
        state = states[states["node"] == node].iloc[0]
        assert state["mean"] == pytest.approx(row.mean, abs=1e-6)
        assert state["sd"] ** 2 * 49 / 48 == pytest.approx(row.variance, rel=1e-5)


def build_observations(tree):
    """Return observations at three tips and one internal node."""
    nodes = list(tree.preorder_node_iter())
    values, node_values = {n: VALUES[n.taxon.label] for n in tree.leaf_nodes()[1:]}, {tree.internal_nodes()[1]: 0.3}
    return values, node_values, [nodes.index(n) for n in values | node_values], np.array([*values.values(), 0.3])


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("se", [0.0, 0.2])
@pytest.mark.parametrize(("model", "root"), [("BM", 0.2), ("OU", 0.2), ("OU", "ml"), ("OU", "stationary")])
def test_equals_the_dense_normal(shape, se, model, root):
    tree, params = parse_newick(EDGE_CASE_TREES[shape]), [0.3, 0.8, 0.6] if model == "OU" else [0.3, 0.0, 0.0]
    values, node_values, observed, y = build_observations(tree)
    result = GaussianTraitModel(tree, values, model, se=se, node_values=node_values, root=root, stem=0.1)
    result = result.fit(fixed=dict(zip(result.parameter_names, params, strict=False)))  # So that theta has no error.
    root_prior = {0.2: (0.2, 0.0), "ml": (0.6, 0.0), "stationary": (0.6, 0.3 / 1.6)}[root]
    log_density, means, variances = compute_naive_conditional(
        *compute_naive_moments(tree, *params, *root_prior, stem=0.1), observed, y, se
    )
    states = result.ancestral_states()
    assert result.log_likelihood == pytest.approx(log_density, abs=1e-10)
    assert_allclose(states["mean"], means, atol=1e-10)
    assert_allclose(states["sd"] ** 2, variances, atol=1e-10)
    draws = result.draw_states(4000, rng=0)[0]
    assert_allclose(draws.mean(axis=1), means, atol=0.04)
    assert_allclose(draws.var(axis=1), variances, rtol=0.1, atol=1e-10)


def test_uniform_root_is_the_integral_over_the_bounds():
    tree = parse_newick(EDGE_CASE_TREES["fossils"])

    def compute_likelihood(root):
        return math.exp(GaussianTraitModel(tree, VALUES, root=root).log_likelihood([3.0]))

    result = GaussianTraitModel(tree, VALUES, root="uniform", bounds=(0, 2)).evaluate([3.0])
    assert result.log_likelihood == pytest.approx(math.log(quad(compute_likelihood, 0, 2)[0] / 2), abs=1e-9)
    free = GaussianTraitModel(tree, VALUES).evaluate([3.0]).ancestral_states().iloc[0]
    truncated = truncnorm(-free["mean"] / free["sd"], (2 - free["mean"]) / free["sd"], free["mean"], free["sd"])
    root = result.ancestral_states().iloc[0]
    assert_allclose(
        root[["mean", "sd", "median"]].astype(float), [truncated.mean(), truncated.std(), truncated.median()], atol=1e-3
    )
    assert_allclose(root[["lower", "upper"]].astype(float), [0, truncated.ppf(0.95)], atol=0.02)


@pytest.mark.parametrize("root", ["ml", "uniform", "fitzjohn", "stationary", 0.2, (0.1, 0.3)], ids=str)
@pytest.mark.parametrize("shape", ["fossils", "sampled ancestor"])
@pytest.mark.parametrize("name", ["BM", "OU"])
@pytest.mark.parametrize("se", [None, "estimate"])
def test_gradient(root, shape, name, se):
    if (name, root) == ("BM", "stationary"):
        with pytest.raises(ModelError, match="no stationary"):
            GaussianTraitModel(parse_newick(EDGE_CASE_TREES[shape]), VALUES, name, root=root)
        return
    model = GaussianTraitModel(parse_newick(EDGE_CASE_TREES[shape]), VALUES, name, root=root, se=se, stem=0.1)
    params = [0.3, 0.8, 0.6][: 1 if name == "BM" else 3] + [0.1] * bool(se)
    assert_allclose(
        model.gradient(params), compute_numerical_gradient(model.log_likelihood, params), rtol=1e-6, atol=1e-8
    )


@pytest.mark.parametrize(("exact", "params"), [("BM", [0.08]), ("OU", [0.1, 0.02, 4.5])])
@pytest.mark.filterwarnings("ignore:.*values fall in just")
def test_the_grid_approaches_the_exact_model(mammals, exact, params):
    errors = []
    for levels, half_width in [(51, 4), (201, 8), (801, 10)]:
        # With an error on the tips, the difference does not depend on where values fall in their levels.
        options = {"transform": "log", "bounds": np.exp([4.3 - half_width, 4.3 + half_width]), "root": "uniform"}
        options["se"] = {tip: 0.2 * tip.annotations.get_value("body_mass") for tip in mammals.leaf_nodes()}
        on_grid = QBDTraitModel(mammals, "body_mass", f"Bounded{exact}", levels=levels, **options)
        truth = GaussianTraitModel(mammals, "body_mass", exact, **options)
        errors.append(abs(on_grid.log_likelihood(params) - truth.log_likelihood(params)))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.005


def test_mean_in_the_traits_units_is_the_lognormal_mean(mammals):
    fit = GaussianTraitModel(mammals, "body_mass", transform="log").fit()
    untransformed, logged = fit.ancestral_states(), fit.ancestral_states(transformed=True)
    assert_allclose(untransformed["mean"], np.exp(logged["mean"] + logged["sd"] ** 2 / 2))
    assert_allclose(untransformed["upper"], np.exp(logged["mean"] + 1.959964 * logged["sd"]), rtol=1e-6)
    assert fit.posterior(0)[:, 0] @ fit.grid.centres == pytest.approx(logged["mean"][0], abs=1e-6)


def test_an_observed_root_is_not_estimated():
    tree = parse_newick(EDGE_CASE_TREES["balanced"])
    fit = GaussianTraitModel(tree, VALUES, node_values={tree.seed_node: 0.2}).fit()
    assert fit.log_likelihood == pytest.approx(GaussianTraitModel(tree, VALUES, root=0.2).fit().log_likelihood)
    assert fit.k == 1
    ou_model = GaussianTraitModel(tree, VALUES, "OU", node_values={tree.seed_node: 0.2})
    assert_allclose(
        ou_model.gradient([0.3, 0.8, 0.6]),
        compute_numerical_gradient(ou_model.log_likelihood, [0.3, 0.8, 0.6]),
        rtol=1e-6,
    )


def test_a_range_is_refused_by_name():
    with pytest.raises(TraitError, match=r"'a' has a range.*BoundedBM"):
        GaussianTraitModel(parse_newick(EDGE_CASE_TREES["balanced"]), VALUES | {"a": (0.1, 0.2)})


def test_the_search_starts_at_the_best_rate(mammals):
    fit = GaussianTraitModel(mammals, "body_mass", transform="log").fit()
    assert get_fit(fit).problem.scales.sigma2 == pytest.approx(fit.params["sigma2"], rel=1e-6)
