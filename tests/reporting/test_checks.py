"""The intervals and the check of adequacy in a report."""

import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, load_result, models, simulate
from dendropy_qbd.analyses.trait.report.checks import Checks, is_adequate

from ..support import parse_newick
from .pages import render_report

pytestmark = pytest.mark.usefixtures("no_figures")


def test_profile_intervals_include_caution_on_alpha(mammals, tmp_path):
    result = GaussianTraitModel(mammals, "home_range", "OU", transform="log").fit()
    page, intervals = render_report(result, tmp_path), result.intervals()
    for _, (_, lower, upper) in intervals.iterrows():
        assert f"{lower:.4g} to {upper:.4g}" in page.text["parameters"]
    assert f"half-life {np.log(2) / intervals['upper']['alpha']:.4g} to" in page.text["parameters"]
    assert f"home_range {np.exp(intervals['lower']['theta']):.4g} to" in page.text["parameters"]
    assert "profile likelihood" in page.text["on-intervals"]
    assert "calibrated=True" in page.text["on-intervals"]
    fixed_fit = GaussianTraitModel(mammals, "home_range", "OU", transform="log").fit(fixed={"alpha": 0.05})
    assert "calibrated=True" not in render_report(fixed_fit, tmp_path).text["on-intervals"]


def test_slow_profiles_fall_back_to_curvature_with_a_caution(mammals, tmp_path):
    result = QBDTraitModel(mammals, "home_range", "BoundedOU", levels=31, transform="log").fit(starts=1, n_jobs=1)
    page, rate, error = render_report(result, tmp_path), result.params["sigma2"], result.standard_errors()["sigma2"]
    assert f"to {rate * np.exp(1.959964 * error / rate):.4g}" in page.text["parameters"]
    assert "calibrated=True" in page.text["on-intervals"]
    assert "rough" in page.text["on-intervals"]


def test_results_that_can_have_no_intervals_say_why_and_are_still_checked(mammals, two_rate_result, tmp_path):
    user_model = models.Custom(lambda rate: ([[rate]], [[rate]], [[0.0]]), [models.Parameter("rate")], name="mine")
    QBDTraitModel(mammals, "body_mass", user_model, transform="log").fit(starts=1).save(tmp_path / "own.json")
    for result, reason in [
        (two_rate_result, "given parameters"),
        (load_result(tmp_path / "own.json"), "model=your_model"),
    ]:
        page = render_report(result, tmp_path)
        assert reason in page.text["on-intervals"]
        assert "95% interval" not in page.text["parameters"]
        assert "Typical size" in page.text["features"]


def test_too_few_tips_for_adequacy_still_give_intervals(tmp_path):
    page = render_report(
        GaussianTraitModel(parse_newick("((a:1,b:1):1,c:2);"), {"a": 1, "b": 2, "c": 5}).fit(), tmp_path
    )
    assert "could not be checked" in page.text["adequacy"]
    assert "95% interval" in page.text["parameters"]


@pytest.mark.long
def test_familywise_error_rate_is_controlled(mammals):
    fits = (
        GaussianTraitModel(mammals, simulate(mammals, "BM", [1.0], rng=seed).tips).fit(rng=seed) for seed in range(100)
    )
    tables = [Checks(fit).adequacy for fit in fits]
    assert sum(not is_adequate(table) for table in tables) <= 9  # 5% of sets, and two standard errors.
    assert sum(table["p_value"].min() < 0.05 for table in tables) > 9


def test_rejected_feature_appears_in_finding(mammals, tmp_path):
    """Body mass that is not logged changes faster in large animals."""
    page = render_report(GaussianTraitModel(mammals, "body_mass").fit(), tmp_path)
    assert "change is faster at high values" in page.text["finding"]
    assert "missed" in page.text["features"]
    logged = render_report(GaussianTraitModel(mammals, "body_mass", transform="log").fit(), tmp_path)
    assert "resemble the real data in the 5 features" in logged.text["adequacy"]
    assert "simulated" not in logged.text["finding"]
