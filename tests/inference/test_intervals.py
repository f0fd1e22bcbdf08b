import numpy as np
import pytest
from scipy.stats import chi2

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, Regimes, simulate
from dendropy_qbd.inference.profiles import find_crossing

from ..support import parse_newick


@pytest.fixture
def ou_fit(mammals):
    return GaussianTraitModel(mammals, "home_range", "OU", transform="log").fit()


@pytest.mark.long
def test_calibration_finds_the_exact_threshold_of_bm():
    """With n tips, n times the estimate over the truth is χ² with n - 1 degrees of freedom."""
    fit = GaussianTraitModel(parse_newick("((A:1,B:1):1,C:2);"), {"A": 1, "B": 2, "C": 4}).fit()
    squares = chi2.ppf(np.linspace(0, 1, 10_001)[1:-1], 2)
    exact = np.quantile((squares - 3 - 3 * np.log(squares / 3)) / 2, 0.8)
    endpoints = fit.intervals(level=0.8, calibrated=True, replicates=200, n_jobs=1).loc["sigma2", ["lower", "upper"]]
    drops = fit.log_likelihood - fit.profile("sigma2", endpoints.tolist())
    assert drops.tolist() == pytest.approx([exact, exact], rel=0.25)  # The χ² rule gives about half.


@pytest.mark.long
def test_a_calibrated_interval_contains_the_uncalibrated_one_and_is_reproducible(ou_fit):
    uncalibrated = ou_fit.intervals("alpha").loc["alpha"]
    first, second = (ou_fit.intervals("alpha", calibrated=True, replicates=19, rng=1, n_jobs=1) for _ in range(2))
    assert first.equals(second)
    assert first.loc["alpha", "lower"] <= uncalibrated["lower"] < uncalibrated["upper"] <= first.loc["alpha", "upper"]
    assert not first.attrs


def test_only_an_uncalibrated_alpha_interval_recommends_calibration(ou_fit):
    table = ou_fit.intervals()
    assert list(table.columns) == ["estimate", "lower", "upper"]
    for text in (table.attrs["note"], str(table), table._repr_html_()):
        assert "calibrated=True" in text
    assert "calibrated" not in str(ou_fit.intervals("sigma2"))


def test_too_few_replicates_are_refused(ou_fit):
    with pytest.raises(ModelError, match="at least 19"):
        ou_fit.intervals(calibrated=True, replicates=18)


@pytest.mark.long
@pytest.mark.parametrize("model", ["HiddenRates", "HiddenOptima+noise"])
def test_endpoints_of_a_hidden_model_match_full_refits(mammals, model):
    truth = {"HiddenRates": [0.01, 0.5, 0.02], "HiddenOptima+noise": [0.1, 0.1, -3.0, 3.0, 0.01, 0.3]}[model]
    fitted = QBDTraitModel(mammals, simulate(mammals, model, truth, levels="exact", rng=2).tips, model, levels="exact")
    fit = fitted.fit()
    endpoints = fit.intervals([fit.params.index[1], "switch"])[["lower", "upper"]].stack()
    bounded = endpoints[np.isfinite(endpoints) & (endpoints > 0)]
    assert len(bounded) >= 3
    for (name, _), endpoint in bounded.items():
        refit = fitted.fit(fixed={name: endpoint})
        assert fit.log_likelihood - refit.log_likelihood == pytest.approx(1.92, abs=0.03)


@pytest.mark.parametrize(
    "compute_drop", [lambda x: x**2, lambda x: np.expm1(abs(3 * x)), lambda x: 2.5 * np.tanh(x**4)]
)
@pytest.mark.parametrize("limit", [-20.0, 20.0])
def test_a_crossing_is_found_on_either_side(compute_drop, limit):
    position, crossed = find_crossing(compute_drop, 0.0, limit, 0.1, 1.92, 1e-6)
    assert crossed
    assert (np.sign(position), compute_drop(position)) == (np.sign(limit), pytest.approx(1.92, abs=1e-3))
    assert find_crossing(lambda x: min(compute_drop(x), 1.9), 0.0, limit, 0.1, 1.92, 1e-6) == (limit, False)


def test_a_search_limit_gives_alpha_no_lower_endpoint(mammals):
    """A constant trend in a clade has the same likelihood as a diverging optimum with alpha tending to 0."""
    regimes = Regimes.from_clades(mammals, {"rising": ("U._maritimus", "C._lupus")}, background="rest")
    truth = {"sigma2": 0.01, "alpha_rest": 0.1, "alpha_rising": 1e-7, "theta_rest": 0.0, "theta_rising": 1e6}
    trait = simulate(mammals, "OUMA", truth, regimes=regimes, rng=0).tips
    endpoints = (
        GaussianTraitModel(mammals, trait, "OUMA", regimes=regimes).fit().intervals(["alpha_rising", "alpha_rest"])
    )
    assert endpoints["lower"]["alpha_rising"] == 0
    assert endpoints["lower"]["alpha_rest"] > 0
