import pandas as pd
import pytest

from dendropy_qbd import Regimes, compare, simulate
from dendropy_qbd.analyses.comparison.report import format_comparison_call

from ..support import mark_long

JUMPS = {"sigma2": 0.001, "jump_rate": 0.02, "jump_sd": 2}


@pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")
@pytest.mark.parametrize("options", [{}, *mark_long({"levels": 41})])
def test_an_unbeaten_baseline_is_added_and_the_call_reproduces_it(mammals, options):
    trait = simulate(mammals, "Jumps", JUMPS, rng=0).tips
    comparison = compare(mammals, trait, ["BM", "HiddenRates"], n_jobs=1, **options)
    assert comparison.verdict.model == comparison["Jumps"].name == "Jumps"
    variables = {"tree": mammals, "trait": trait}
    exec(format_comparison_call(comparison), variables)
    pd.testing.assert_frame_equal(variables["comparison"].table, comparison.table)


def test_a_baseline_of_one_tree_is_fitted_on_every_tree(mammals):
    trait = simulate(mammals, "BM+noise", [0.1, 2.0], rng=0).tips
    star = mammals.clone(1)
    for node in star.preorder_node_iter():
        node.edge.length = 1.0 if node.is_leaf() else 0.01
    assert "BM+noise" not in compare(star, trait, ["BM", "OU"])
    comparison = compare(iter([star, mammals, mammals]), trait, ["BM", "OU"], n_jobs=1)
    assert comparison.verdict.model == "BM+noise"
    assert comparison["BM+noise"].table["log_likelihood"].count() == 3


def compare_painted(tree, model, params, models, seed=0):
    regimes = Regimes.from_clades(tree, {"a": ("U._maritimus", "P._leo")}, background="b")
    trait = simulate(tree, model, params, regimes=regimes, rng=seed).tips
    return compare(tree, trait, models, regimes=regimes, n_jobs=1)


@pytest.mark.parametrize(
    ("rate", "optimum", "expected"),
    [(30, 0, "The rate differs"), (1, 15, "The optimum differs"), (30, 40, "The rate and the optimum differ")],
)
def test_the_verdict_names_what_differs_between_painted_regimes(mammals, rate, optimum, expected):
    params = {"sigma2_a": rate, "sigma2_b": 1, "alpha": 0.2, "theta_a": optimum, "theta_b": 0}
    comparison = compare_painted(mammals, "OUMV", params, ["BM", "OU", "BMS", "OUM", "OUMV"])
    assert f"{expected} between the regimes." in comparison.verdict.sentence


@pytest.mark.long
def test_a_painted_model_must_clearly_beat_those_that_it_contains(mammals):
    params = {"sigma2_a": 30, "sigma2_b": 1}
    comparisons = [compare_painted(mammals, "BMS", params, ["BM", "BMS", "OUMV"], seed) for seed in range(10)]
    leads = [comparison.table["delta"]["BMS"] for comparison in comparisons]
    assert any(0 < lead < 5 for lead in leads)
    assert [result.verdict.model for result in comparisons] == ["OUMV" if lead > 5.42 else "BMS" for lead in leads]


def test_the_verdict_names_what_differs_between_observed_regimes(mammals):
    regimes = Regimes.from_clades(mammals, {"a": ("U._maritimus", "P._leo")}, background="b")
    tips = simulate(mammals, "BMS", {"sigma2_a": 100, "sigma2_b": 1}, regimes=regimes, rng=0).tips
    carnivores = {tip.taxon.label for tip in mammals.mrca(taxon_labels=["U. maritimus", "P. leo"]).leaf_nodes()}
    phases = {tip.taxon.label: "a" if tip.taxon.label in carnivores else "b" for tip in mammals.leaf_nodes()}
    comparison = compare(mammals, tips, ["BM", "HiddenRates"], phases=phases, n_jobs=1)
    assert "The rate differs between the regimes." in comparison.verdict.sentence
