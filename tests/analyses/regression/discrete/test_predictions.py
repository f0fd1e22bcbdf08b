import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from dendropy_qbd import ModelError, regress

from ....support import parse_newick


@pytest.fixture
def clades():
    """Two clades that differ in the response, each with a tip that lacks it."""
    rng = np.random.default_rng(0)
    names = [f"{clade}{index}" for clade in "ab" for index in range(20)]
    halves = (",".join(f"{name}:0.3" for name in names if name[0] == clade) for clade in "ab")
    table = pd.DataFrame({"x": rng.normal(size=40), "effort": rng.uniform(1, 3, 40)}, names)
    latent = 0.5 * table["x"] + np.repeat([1.0, -1.0], 20) + rng.normal(0, 0.6, 40)
    table = table.assign(binary=1.0 * (latent > 0), count=1.0 * rng.poisson(table["effort"] * np.exp(latent)))
    table.loc[["a0", "b0"], ["x", "effort", "binary", "count"]] = [0.0, 1.0, np.nan, np.nan]
    return parse_newick("(({}):0.7,({}):0.7);".format(*halves)), table


@pytest.mark.parametrize("family", ["binary", "count"])
def test_tip_prediction_depends_on_relatives(clades, family):
    tree, table = clades
    fit = regress(tree, f"{family} ~ x", table, family=family)
    tips, new = fit.predict(), fit.predict({"x": 0.0}).iloc[0]
    assert tips["upper"]["b0"] < tips["lower"]["a0"]
    assert tips["mean"]["b0"] < new["mean"] < tips["mean"]["a0"]
    assert 0 < new["lower"] < new["mean"] < new["upper"]
    with pytest.raises(ModelError, match="not measured"):
        fit.residual_fit  # noqa: B018


def test_new_species_has_the_probability_of_the_linear_predictor(clades):
    tree, table = clades
    fit = regress(tree, "binary ~ x", table, family="binary")
    estimates = fit.coefficients.loc["Intercept", ["estimate", "lower", "upper"]]
    assert fit.predict({"x": 0.0}).iloc[0].to_numpy() == pytest.approx(norm.cdf(estimates.to_numpy(float)))
    linear = fit.coefficients["estimate"] @ [1.0, table["x"]["a1"]]
    assert fit.residuals["a1"] == pytest.approx(table["binary"]["a1"] - norm.cdf(linear))


def test_an_offset_multiplies_the_expected_count(clades):
    tree, table = clades
    fit = regress(tree, "count ~ x + offset(log(effort))", table, family="count", fixed={"sigma2": 0.5, "se": 0.4})
    baseline, tripled = (fit.predict({"x": 0.0, "effort": exposure}).iloc[0] for exposure in (1.0, 3.0))
    assert tripled.to_numpy() == pytest.approx(3 * baseline.to_numpy())
    assert baseline["mean"] == pytest.approx(np.exp(fit.coefficients["estimate"]["Intercept"] + (0.5 + 0.16) / 2))


@pytest.mark.parametrize(("family", "fixed"), [("binary", {"lambda": 0.6}), ("count", {"sigma2": 0.5, "se": 0.4})])
def test_largest_shifts_match_a_refit_without_the_tip(clades, family, fixed):
    tree, table = clades
    fit = regress(tree, f"{family} ~ x", table, family=family, fixed=fixed)
    slope = fit.coefficients.loc["x"]
    shifts = fit.influence()["x"]
    for name in shifts.abs().nlargest(3).index:
        reduced = regress(tree, f"{family} ~ x", table.drop(name), family=family, fixed=fixed).coefficients.loc["x"]
        assert shifts[name] == pytest.approx((reduced["estimate"] - slope["estimate"]) / slope["se"], rel=0.15)


def test_the_errors_allow_for_a_signal_that_is_barely_measured(case):
    tree, table = case
    table["young"] = np.random.default_rng(1).poisson(3, len(table))
    free, constrained = (
        regress(tree, "young ~ z", table, family="count", fixed=fixed) for fixed in (None, {"sigma2": 0.0})
    )
    assert free.log_likelihood == pytest.approx(constrained.log_likelihood, abs=1e-3)
    assert free.coefficients["se"]["Intercept"] > 1.1 * constrained.coefficients["se"]["Intercept"]
