"""An interval's endpoint is exactly where the best refit is 1.92 log units below the maximum."""

import math

import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, Regimes, datasets
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd.analyses.trait.report.checks import compute_affordable_intervals
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.profiles import Profile, ProfileCurve

from ..support import get_note, load_real_data


@pytest.fixture(scope="module")
def painted():
    tree, traits = datasets.load("mammals_painted")
    model = GaussianTraitModel(tree, np.log(traits["home_range"]), "OUMVA", regimes=Regimes.from_tree(tree))
    return model, model.fit()


@pytest.mark.parametrize("regime", ["bear", "herbivore"])
def test_the_limit_of_alpha_gives_its_rate_no_upper_endpoint(painted, regime):
    model, fit = painted
    rate, alpha = f"sigma2_{regime}", f"alpha_{regime}"
    scaled = fit.params.copy()
    scaled[[rate, alpha]] *= 1e5
    assert fit.log_likelihood - model.evaluate(scaled).log_likelihood < 1.92
    assert Profile(get_fit(fit).maximum, rate, ProgressMonitor()).find_endpoint(1, 1.92) == math.inf


def test_endpoints_near_a_ridge_match_refits(painted):
    model, fit = painted
    for endpoint in fit.intervals("sigma2_carnivore").iloc[0, 1:]:
        refit = model.fit(fixed={"sigma2_carnivore": endpoint})
        assert fit.log_likelihood - refit.log_likelihood == pytest.approx(1.92, abs=0.01)


def test_one_failed_refit_does_not_end_an_interval(mammals, monkeypatch):
    fit = GaussianTraitModel(mammals, "home_range", "OU", transform="log").fit()
    expected = fit.intervals("sigma2").iloc[0].tolist()
    original_refit, calls = ProfileCurve._refit_locally, []

    def refit_with_one_failure(curve, value):
        calls.append(value)
        solution = original_refit(curve, value)
        return solution._replace(log_likelihood=solution.log_likelihood - 10) if len(calls) == 1 else solution

    monkeypatch.setattr(ProfileCurve, "_refit_locally", refit_with_one_failure)
    assert fit.intervals("sigma2").iloc[0].tolist() == pytest.approx(expected, rel=1e-3)
    assert expected[1] < calls[0] < expected[0]


@pytest.mark.long
def test_an_endpoint_accounts_for_a_second_optimum():
    """Above a switching rate of 0.04, a far lower optimum with a smaller alpha fits better than the fitted one."""
    tree, traits = load_real_data("ruminants")
    model = QBDTraitModel(tree, np.log(traits["hypsodonty"]), "HiddenOptima+noise", levels="exact")
    fit = model.fit()
    profile = Profile(get_fit(fit).maximum, "switch", ProgressMonitor())
    endpoint = profile.find_endpoint(1, 1.92)
    evaluated = model.evaluate(profile.find_optimum_at(endpoint).values)
    assert fit.log_likelihood - evaluated.log_likelihood == pytest.approx(1.92, abs=0.05)
    second = {"sigma2": 1e-4, "alpha": 0.03, "theta_1": -1.2, "theta_2": 1.45, "se": 0.17}
    refit = model.fit(fixed={"switch": endpoint}, start=second, starts=1)
    assert fit.log_likelihood - refit.log_likelihood > 1.92 - 0.05


@pytest.mark.long
def test_endpoints_that_a_note_reports_as_unbounded_are_infinite(painted):
    _, fit = painted
    names = ["sigma2_bear", "sigma2_herbivore", "alpha_bear", "alpha_herbivore"]
    assert [name for name in fit.params.index if name in " ".join(fit.notes)] == names
    assert "sigma2_herbivore" in get_note(fit, "endless_pull").values["names"]
    assert fit.intervals(names)["upper"].tolist() == [math.inf] * 4
    assert fit.intervals("alpha_herbivore", level=0.5)["upper"].item() < math.inf


def test_curvature_intervals_omit_unbounded_endpoints(painted, monkeypatch):
    monkeypatch.setattr("dendropy_qbd.analyses.trait.report.checks._MAX_PROFILE_SECONDS", 0.0)
    endpoints, method, _ = compute_affordable_intervals(painted[1], None, False)
    assert method == "curvature"
    assert math.isnan(endpoints["upper"]["sigma2_herbivore"])
    assert math.isfinite(endpoints["upper"]["sigma2_carnivore"])
