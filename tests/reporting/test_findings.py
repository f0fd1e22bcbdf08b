"""The finding on a fit that ended where its model is a simpler one."""

import pytest

from dendropy_qbd import GaussianTraitModel, Regimes, compare

from .pages import render_report

pytestmark = pytest.mark.usefixtures("no_figures")


def test_no_early_burst_is_said_to_be_none(mammals, tmp_path):
    model = GaussianTraitModel(mammals, "home_range", "EB", transform="log")
    assert "the data show no such effect" in render_report(model.fit(), tmp_path).text["finding"]
    finding = render_report(model.evaluate([1.0, -0.05]), tmp_path).text["finding"]
    assert "The parameter 'rate' is -0.05, where 0 would be Brownian motion." in finding


@pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")
def test_regime_with_zero_alpha_has_no_optimum_and_model_keeps_its_name(mammals, tmp_path):
    regimes = Regimes.from_ages(mammals, [10], names=["early", "late"])
    model = GaussianTraitModel(mammals, "home_range", "OUMA", regimes=regimes, transform="log")
    candidates = {"release": model.fit(fixed={"alpha_late": 0})}
    page = render_report(compare(mammals, "home_range", candidates, levels="exact", transform="log"), tmp_path)
    assert "α was fixed at 0 in regime late" in page.text["finding"]
    assert page.text["hypotheses"].strip().endswith("painted regimes1.000release")
    assert "Under release" in page.text["finding"]
    assert "theta_late" not in (tmp_path / "report.html").read_text(encoding="utf-8")
