import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, QBDWarning, likelihood_ratio_test, simulate
from dendropy_qbd.inference.bootstrap import simulate_replicate
from dendropy_qbd.inference.fit import get_fit

from ..support import EDGE_CASE_TREES, LOG_MASS, generate_random_newick, mark_long, parse_newick


@pytest.fixture
def bm_fit(mammals):
    return GaussianTraitModel(mammals, "body_mass", transform="log").fit()


def test_standard_error_of_bm_has_its_closed_form(bm_fit):
    assert bm_fit.standard_errors()["sigma2"] == pytest.approx(bm_fit.params["sigma2"] * math.sqrt(2 / 49), rel=1e-3)


def test_profile_interval_of_bm_has_its_closed_form(bm_fit):
    def compute_excess(ratio):
        return 49 * (math.log(ratio) + 1 / ratio - 1) - 3.841459

    expected = bm_fit.params["sigma2"] * np.array([brentq(compute_excess, 0.1, 1), brentq(compute_excess, 1, 10)])
    assert_allclose(bm_fit.intervals().loc["sigma2", ["lower", "upper"]], expected, rtol=1e-3)


def test_profile_ends_equal_refits(mammals):
    model = QBDTraitModel(mammals, "home_range", "BoundedOU", transform="log", levels=41)
    fit = model.fit()
    endpoints = fit.intervals("alpha").loc["alpha", ["lower", "upper"]].tolist()
    refits = [model.fit(fixed={"alpha": end}).log_likelihood for end in endpoints]
    assert_allclose(refits, fit.log_likelihood - 1.920729, atol=2e-3)
    assert_allclose(fit.profile("alpha", endpoints), refits, atol=1e-3)


def test_a_flat_parameter_has_no_bounds(mammals):
    fit = QBDTraitModel(mammals, "body_mass", "HiddenRates", levels=41, **LOG_MASS).fit(fixed={"sigma2_1": 0.08})
    assert fit.intervals("switch").loc["switch", ["lower", "upper"]].tolist() == [0, math.inf]
    with pytest.warns(QBDWarning, match="No standard error for 'switch'"):
        assert fit.standard_errors().isna().tolist() == [True, False, True]


def test_uncertainty_needs_a_fit(two_rate_result):
    with pytest.raises(ModelError, match=r"Use fit\(\)"):
        two_rate_result.standard_errors()


def test_bootstrap_of_bm_is_chi_squared(bm_fit):
    ratios = bm_fit.bootstrap(300, n_jobs=1)["sigma2"] / bm_fit.params["sigma2"]
    assert ratios.mean() == pytest.approx(48 / 49, abs=0.035)
    assert ratios.std() == pytest.approx(math.sqrt(96) / 49, rel=0.15)


def test_a_replicate_is_observed_like_the_data():
    values = {"a": 0.1, "b": (0.3, 0.35), "c": 0.9}
    model = QBDTraitModel(
        parse_newick(EDGE_CASE_TREES["fossils"]),
        values,
        "HiddenRates(3)",
        se=0.5,
        phases={"a": 1, "d": {2, 3}},
        levels=101,
    )
    problem = get_fit(model.evaluate([0.1, 0.2, 0.3, 1.0])).problem
    for seed in range(10):
        data = simulate_replicate(problem, np.array([0.1, 0.2, 0.3, 1.0]), np.random.default_rng(seed))
        assert data.measured.tolist() == problem.data.measured.tolist()
        assert data.known.tolist() == problem.data.known.tolist()
        assert [len(phases) for phases in data.phases.values()] == [1, 2]
        assert problem.with_data(data).compute_log_likelihood(np.array([0.1, 0.2, 0.3, 1.0])) > -math.inf


@pytest.mark.parametrize(("rates", "significant"), [([0.02, 1.0, 0.1], True), *mark_long(([0.3, 0.3, 0.1], False))])
def test_likelihood_ratio_test_finds_real_regimes_only(rates, significant):
    tree = parse_newick(generate_random_newick(np.random.default_rng(1), 80))
    trait = simulate(tree, "HiddenRates", rates, bounds=(-8, 8), root=0.0, rng=1).tips
    null_fit, alternative_fit = (
        QBDTraitModel(tree, trait, m, levels=49).fit(starts=2) for m in ("BoundedBM", "HiddenRates")
    )
    test = likelihood_ratio_test(null_fit, alternative_fit, 19, n_jobs=1)
    assert (test.p_value <= 0.05) == significant
    assert test.simulated.min() > -1e-8


def test_likelihood_ratio_test_refuses_unlike_fits(mammals, bm_fit):
    with pytest.raises(ModelError, match="one grid"):
        likelihood_ratio_test(bm_fit, QBDTraitModel(mammals, "body_mass", transform="log").fit())
    with pytest.raises(ModelError, match="same data"):
        likelihood_ratio_test(bm_fit, GaussianTraitModel(mammals, "home_range", "OU", transform="log").fit())


@pytest.mark.parametrize("name", ["BoundedBM", "QBD0"])
def test_grid_check_passes_a_fine_grid_and_flags_a_coarse_one(mammals, name):
    table = QBDTraitModel(mammals, "body_mass", name, **LOG_MASS).fit().check_grid()
    assert not table["moved"].any()
    finer = QBDTraitModel(mammals, "body_mass", name, levels=202, **LOG_MASS).fit()
    assert table.loc["log_likelihood", "finer"] == pytest.approx(finer.log_likelihood, abs=1e-6)
    with pytest.warns(QBDWarning, match="From 5 to 10 levels these moved"):
        QBDTraitModel(mammals, "body_mass", name, levels=5, **LOG_MASS).fit().check_grid()


def test_intervals_refuse_a_fixed_parameter(mammals):
    with pytest.raises(ModelError, match="not a free parameter"):
        QBDTraitModel(mammals, "body_mass", "Trend", **LOG_MASS).fit(fixed={"trend": 0}).intervals("trend")


def test_only_a_grid_has_a_grid_error(bm_fit, mammals):
    assert bm_fit.grid_error == 0
    assert QBDTraitModel(mammals, "body_mass", "BoundedBM", transform="log", levels=11).evaluate([0.08]).grid_error != 0
