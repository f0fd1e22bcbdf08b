from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, load_result, simulate
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.diagnostics.adequacy import Contrasts

from ..support import generate_random_newick, load_real_data, parse_newick

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")


def compute_dense_covariance(tree, errors):
    incidence = np.eye(len(tree))
    for node in range(1, len(tree)):
        incidence[node] += incidence[tree.parent[node]]
    observed = np.isfinite(errors)
    return (incidence * tree.length @ incidence.T)[np.ix_(observed, observed)] + np.diag(errors[observed])


@pytest.mark.parametrize("seed", range(5))
def test_contrasts_are_independent_with_unit_variance(seed):
    rng = np.random.default_rng(seed)
    parent = np.array([-1, *(rng.integers(node) for node in range(1, 30))])
    tree = FlatTree(parent, rng.exponential(size=30) * (rng.random(30) > 0.2))
    errors = rng.choice([0.0, 0.3, np.inf], size=30)
    covariance = compute_dense_covariance(tree, errors)
    weights, _ = Contrasts(tree, errors).compute_contrasts(np.eye(30)[:, np.isfinite(errors)])
    assert len(weights) == np.linalg.matrix_rank(covariance + 1) - 1
    assert_allclose(weights @ covariance @ weights.T, np.eye(len(weights)), atol=1e-10)
    assert_allclose(weights.sum(axis=1), 0, atol=1e-10)


def test_bm_is_rejected_on_the_ammonites():
    tree, traits = load_real_data("ammonites")
    for trait in traits:
        assert GaussianTraitModel(tree, traits[trait]).fit().adequacy()["p_value"].min() < 0.01


@pytest.mark.long
def test_p_values_of_a_true_model_are_uniform():
    rng = np.random.default_rng(0)
    tree = parse_newick(generate_random_newick(rng, 30))
    fits = [GaussianTraitModel(tree, simulate(tree, "BM", [1.0], root=0.0, rng=rng).tips).fit() for _ in range(100)]
    p_values = np.array([fit.adequacy(39, rng)["p_value"] for fit in fits])
    assert_allclose((p_values <= 0.2).mean(axis=0), 0.2, atol=0.12)  # Three standard errors.


def test_evaluated_parameters_are_tested_as_they_are(mammals):
    model = GaussianTraitModel(mammals, "body_mass", transform="log")
    rate = model.evaluate(10 * model.fit().params).adequacy().loc["rate"]
    assert rate["observed"] < rate["lower"]
    assert rate["p_value"] == pytest.approx(2 / 201)


@pytest.mark.parametrize("levels", [21, "exact"])
def test_edge_case_data_and_saving(levels, tmp_path):
    tree = parse_newick("((A:1,B:0.4,C:1)X:1,((D:0,E:1):0,F:0.5,G:1):1,H:2);")
    trait = {"A": 0.1, "B": (0.2, 0.5), "C": 0.3, "D": 1.0, "E": 1.4, "F": 0.7, "H": -0.5}
    model = QBDTraitModel(tree, trait, "HiddenRates", levels=levels, se={"A": 0.1}, node_values={"X": 0.25})
    fit = model.fit(fixed={"sigma2_2": 1.0, "switch": 0.5}, starts=1)
    table = fit.adequacy(20, rng=1)
    assert list(table.columns) == ["observed", "lower", "upper", "p_value"]
    assert (table["lower"] < table["upper"]).all()
    assert table["p_value"].between(0, 1).all()
    fit.save(tmp_path / "fit.json")
    assert_frame_equal(load_result(tmp_path / "fit.json").adequacy(20, rng=1), table)


def test_a_model_saved_without_its_code():
    table = load_result(Path(__file__).parents[1] / "data" / "result_v1_own_model.json").adequacy(20)
    assert table.notna().all(axis=None)


def test_a_star_has_no_slope_on_depth():
    fit = GaussianTraitModel(
        parse_newick("(A:1,B:1,C:1,D:1,E:1);"), dict(zip("ABCDE", [1, 2, 4, 3, 9], strict=True))
    ).fit()
    assert fit.adequacy(20)["p_value"].isna().tolist() == [False, False, False, False, True]


def test_too_few_values_are_refused():
    fit = GaussianTraitModel(parse_newick("((A:1,B:1):1,C:2);"), {"A": 1, "B": 2, "C": 4}).fit()
    with pytest.raises(ModelError, match="4 or more"):
        fit.adequacy()
