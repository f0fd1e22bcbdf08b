"""Leave-one-out predictions of `influence`, against refits without the tip."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, load_result
from dendropy_qbd.inference.fit import get_fit

from ..support import parse_newick

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")


def generate_random_tree(tip_count, rng, *, ancestor=False):
    """Generate a tree with unequal tip depths and some very short branches. With `ancestor`, t0 has length 0."""
    lengths = iter(0.003 + rng.exponential(0.3, 2 * tip_count))
    subtrees = [f"t{tip}:{0.0 if ancestor and not tip else next(lengths)}" for tip in range(tip_count)]
    while len(subtrees) > 2:
        first, second = (subtrees.pop(rng.integers(len(subtrees))) for _ in range(2))
        subtrees.append(f"({first},{second}):{next(lengths)}")
    return parse_newick(f"({','.join(subtrees)});")


def simulate_brownian(tree, rng):
    values = {}
    for node in tree.preorder_node_iter():
        values[node] = values[node.parent_node] + rng.normal(0, node.edge.length**0.5) if node.parent_node else 0.0
    return pd.Series({leaf.taxon.label: values[leaf] for leaf in tree.leaf_node_iter()})


def compute_tip_covariance(tree):
    paths = [{leaf, *leaf.ancestor_iter()} for leaf in tree.leaf_node_iter()]
    return np.array([[sum(node.edge.length or 0.0 for node in a & b) for b in paths] for a in paths])


def compute_naive_studentized(values, covariance, design):
    """Fit generalized least squares without each tip in turn."""
    rows = []
    for tip in range(len(values)):
        keep_mask = np.arange(len(values)) != tip
        inverse, x, y = np.linalg.inv(covariance[keep_mask][:, keep_mask]), design[keep_mask], values[keep_mask]
        beta_covariance = np.linalg.inv(x.T @ inverse @ x)
        beta, weights = beta_covariance @ x.T @ inverse @ y, inverse @ covariance[keep_mask, tip]
        residuals, adjusted_design, degrees_of_freedom = y - x @ beta, design[tip] - weights @ x, len(y) - x.shape[1]
        mean = design[tip] @ beta + weights @ residuals
        variance = (
            covariance[tip, tip]
            - weights @ covariance[keep_mask, tip]
            + adjusted_design @ beta_covariance @ adjusted_design
        )
        t = (values[tip] - mean) / np.sqrt(variance * (residuals @ inverse @ residuals) / degrees_of_freedom)
        rows.append([mean, t, min(1.0, 2 * len(values) * stats.t.sf(abs(t), degrees_of_freedom))])
    return np.array(rows)


@pytest.mark.parametrize("ancestor", [False, True])
@pytest.mark.parametrize("model", ["BM", "Trend", "OU", "BM+noise", "White"])
def test_gaussian_models_match_least_squares_without_the_tip(model, ancestor):
    rng = np.random.default_rng(3)
    tree = generate_random_tree(25, rng, ancestor=ancestor)
    values = simulate_brownian(tree, rng)
    values["t7"] += 5
    fixed = {"alpha": 0.8} if model == "OU" else None
    fit = GaussianTraitModel(tree, values, model).fit(fixed=fixed)
    covariance = compute_tip_covariance(tree)
    depth, design = np.diag(covariance), np.ones((25, 1))
    if model == "Trend":
        design = np.column_stack([design, depth])
    elif model == "OU":
        covariance = np.exp(-0.8 * (depth + depth[:, None] - 2 * covariance)) * -np.expm1(-1.6 * covariance)
    elif model == "BM+noise":
        covariance = fit.params["sigma2"] * covariance + fit.params["se"] ** 2 * np.eye(25)
    elif model == "White":
        covariance = np.eye(25)
    table = fit.influence()
    assert list(table.index) == list(values.index)
    assert table.to_numpy() == pytest.approx(
        compute_naive_studentized(values.to_numpy(), covariance, design), rel=1e-6, abs=1e-9
    )


def predict_missing_tip(tree, values, tip, model, params, **options):
    """Return the posterior mean and standard deviation of `tip` when its value is missing."""
    states = QBDTraitModel(tree, values.drop(tip), model, **options).evaluate(params).ancestral_states()
    return states.set_index("label").loc[tip, ["mean", "sd"]].to_numpy(float)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("HiddenRates", {"levels": "exact"}),
        ("Jumps", {"levels": "exact"}),
        ("BM+outliers", {"levels": "exact"}),
        ("HiddenOptima+noise", {"levels": "exact", "root": (0.0, 0.0)}),
        ("HiddenRates", {"levels": 201, "bounds": (-12, 20), "root": "uniform"}),
        ("BoundedOU+noise", {"levels": 201, "bounds": (-12, 20), "root": "uniform"}),
    ],
)
def test_other_engines_match_a_missing_tip(model, options):
    rng = np.random.default_rng(5)
    tree = generate_random_tree(12, rng, ancestor=True)
    values = simulate_brownian(tree, rng)
    values["t7"] += 12
    trait_model = QBDTraitModel(tree, values, model, **options)
    default_params = {"sigma2": 1.0, "sigma2_1": 0.3, "sigma2_2": 3.0, "theta_1": -1.0, "se": 0.1}
    default_params |= {"jump_sd": 3.0, "outlier_share": 0.05, "outlier_sd": 4.0}
    params = {name: default_params.get(name, 0.5) for name in trait_model._problem.names}
    table = trait_model.evaluate(params).influence()
    for tip in values.index:
        mean, sd = predict_missing_tip(tree, values, tip, model, params, **options)
        sd = np.hypot(sd, params.get("se", 0.0))
        assert table["expected"][tip] == pytest.approx(mean, abs=2e-3 * sd)
        assert table["residual"][tip] == pytest.approx((values[tip] - mean) / sd, rel=2e-2, abs=2e-3)


@pytest.mark.long
def test_the_tail_of_a_mixture_is_that_of_the_likelihood():
    rng = np.random.default_rng(6)
    tree = generate_random_tree(10, rng)
    values = simulate_brownian(tree, rng)
    values["t3"] += 5

    def evaluate_at(value):
        model = QBDTraitModel(tree, {**values, "t3": value}, "HiddenRates", levels="exact", root=(0.0, 0.0))
        return model.evaluate({name: {"sigma2_2": 3.0}.get(name, 0.3) for name in model._problem.names})

    def integrate_likelihood(low, high):
        points, weights = np.polynomial.legendre.leggauss(48)
        return (
            (high - low)
            * weights
            @ [np.exp(evaluate_at(low + (high - low) * (x + 1) / 2).log_likelihood) for x in points]
        )

    value = values["t3"]
    above, below = integrate_likelihood(value, value + 6), integrate_likelihood(value - 12, value)
    assert evaluate_at(value).influence()["p_value"]["t3"] == pytest.approx(10 * 2 * above / (above + below), rel=0.01)


@pytest.fixture
def outlier_data():
    rng = np.random.default_rng(1)
    tree = generate_random_tree(60, rng)
    clean = np.exp(0.3 * simulate_brownian(tree, rng))
    return tree, clean, clean * np.where(clean.index == "t11", 10, 1)


def test_an_outlier_is_named_and_its_sister_is_not(outlier_data, tmp_path):
    tree, clean, corrupted = outlier_data
    assert not GaussianTraitModel(tree, clean, transform="log").fit().notes
    fit = GaussianTraitModel(tree, corrupted, transform="log").fit()
    [note] = fit.notes
    assert (note.kind, note.values["tips"]) == ("out_of_line", ("t11",))
    assert note.values["expected"] == pytest.approx([fit.influence()["expected"]["t11"]])
    assert fit.influence(transformed=True)["expected"].to_numpy() == pytest.approx(np.log(fit.influence()["expected"]))
    assert "t11" in fit.summary()
    fit.save(tmp_path / "fit.json")
    assert load_result(tmp_path / "fit.json").notes == fit.notes


def test_an_outlier_has_its_probability(outlier_data):
    tree, _, corrupted = outlier_data
    fit = QBDTraitModel(tree, corrupted, "BM+outliers", levels="exact", transform="log").fit()
    table = fit.influence()
    assert list(table.index[table["outlier"] > 0.99]) == list(table.index[table["p_value"] < 0.01]) == ["t11"]
    assert [note.values["tips"] for note in fit.notes if note.kind == "out_of_line"] == [("t11",)]


def test_only_measured_tips_have_rows(outlier_data):
    tree, clean, _ = outlier_data
    fit = QBDTraitModel(tree, {**clean.drop("t1"), "t2": (0.5, 2.0)}, "BM", levels="exact").fit()
    assert set(clean.index) - set(fit.influence().index) == {"t1", "t2"}
    assert fit.influence().notna().all(axis=None)


@pytest.mark.parametrize("model", ["Correlated", "DrivenRate", "BoundedBM"])
def test_an_outlier_is_found_with_a_driver(outlier_data, model):
    tree, _, corrupted = outlier_data
    driver = simulate_brownian(tree, np.random.default_rng(2))
    trait_model = QBDTraitModel(tree, corrupted, model, transform="log", driver=driver, levels=41)
    params = {name: 0.1 if "sigma2" in name else 0.0 for name in trait_model._problem.names}
    result = trait_model.evaluate(params)
    assert get_fit(result).study.driver is not None
    assert result.influence()["residual"].idxmax() == "t11"
