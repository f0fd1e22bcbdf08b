import math

import pytest

from dendropy_qbd import compare, simulate
from dendropy_qbd.analyses.comparison import compare as comparing
from dendropy_qbd.analyses.comparison.report import format_comparison_methods
from dendropy_qbd.models.hypotheses import HIDDEN_REGIMES, JUMPS, NOISY_DIFFUSION, OUTLYING_DIFFUSION, SINGLE_OPTIMUM

from .test_verdict import build_evidence


@pytest.fixture
def outlier_trait(mammals):
    trait = simulate(mammals, "BM", [0.005], rng=0).tips
    trait.iloc[1] += math.log(10)
    return trait


@pytest.mark.parametrize(
    ("aicc", "expected"),
    [
        ((100, 96, 100, 100, 100), NOISY_DIFFUSION),
        ((100, 90, 100, 88, 87), OUTLYING_DIFFUSION),
        ((100, 90, 86, 88, 87), SINGLE_OPTIMUM),
        ((100, 90, 90, 80, 77), JUMPS),
        ((100, 90, 90, 80, 70), HIDDEN_REGIMES),
    ],
)
def test_outliers_are_simpler_than_jumps_and_jumps_than_regimes(aicc, expected):
    hypotheses = NOISY_DIFFUSION, OUTLYING_DIFFUSION, SINGLE_OPTIMUM, JUMPS, HIDDEN_REGIMES
    assert build_evidence(*zip(hypotheses, aicc, strict=True)).unbeaten[0] == expected


def test_one_wrong_value_is_an_outlier_and_no_regime(mammals, outlier_trait):
    verdict = compare(mammals, outlier_trait, levels="exact").verdict
    assert (verdict.model, verdict.is_settled) == ("BM+outliers", True)
    assert "as outliers, diffusion is enough" in verdict.sentence


def test_the_outlier_baseline_is_added_to_a_list_without_it(mammals, outlier_trait):
    comparison = compare(mammals, outlier_trait, ["BM", "BM+noise", "HiddenRates"], levels="exact")
    assert list(comparison) == ["BM+outliers", "HiddenRates", "BM+noise", "BM"]
    assert (comparison.verdict.model, comparison.verdict.is_settled) == ("BM+outliers", True)


@pytest.mark.parametrize(("model", "params", "expected"), [("BM", [1], 1), ("OU", [1, 0.1, 0], 2)])
def test_only_baselines_that_could_replace_the_leader_are_fitted(mammals, monkeypatch, model, params, expected):
    fitted, fit_baselines = {}, comparing.fit_baselines
    monkeypatch.setattr(comparing, "fit_baselines", lambda *args: fitted.update(fit_baselines(*args)) or fitted)
    compare(mammals, simulate(mammals, model, params, rng=1).tips, ["BM", "OU"], levels="exact")
    assert [baseline.candidate.name for baseline in fitted] == ["BM+noise", "BM+outliers"][:expected]


@pytest.mark.parametrize("competitor", ["HiddenRates", "BM+outliers"])
def test_the_methods_text_gives_the_selection_rule(mammals, outlier_trait, competitor):
    comparison = compare(mammals, outlier_trait, ["BM", competitor], levels="exact")
    methods = format_comparison_methods(comparison)
    assert ("We added BM+outliers as a baseline" in methods) == (competitor == "HiddenRates")
    assert "Outliers had to outweigh" in methods
