import numpy as np
import pytest

from dendropy_qbd import QBDWarning, Regimes, compare, datasets, regress, simulate
from dendropy_qbd.models.hypotheses import DIFFUSION, HIDDEN_REGIMES, NOISY_DIFFUSION, PAINTED_REGIMES, SINGLE_OPTIMUM
from dendropy_qbd.selection.evidence import Evidence, ModelScore
from dendropy_qbd.selection.verdict import describe_winner

from ..support import load_real_data, mark_long

GAUSSIAN = ["BM", "BM+noise", "OU", "OU+noise", "White"]
CARNIVORES = {"carnivore": ("U._maritimus", "P._leo")}


def build_evidence(*entries):
    return Evidence(
        ModelScore(f"row {index}", hypothesis, -aicc / 2) for index, (hypothesis, aicc) in enumerate(entries)
    )


def test_more_models_do_not_increase_the_weight_of_a_hypothesis():
    weights = build_evidence((DIFFUSION, 100), *[(PAINTED_REGIMES, 100)] * 5).weights
    assert list(weights.values()) == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("aicc", "expected"),
    [
        ((100, 101, 97, 96), DIFFUSION),
        ((100, 93, 91, 95), NOISY_DIFFUSION),
        ((100, 93, 89, 95), SINGLE_OPTIMUM),
        ((100, 100, 90, 87), SINGLE_OPTIMUM),
        ((100, 100, 90, 80), HIDDEN_REGIMES),
    ],
)
def test_the_simplest_hypothesis_that_is_not_clearly_beaten_is_named(aicc, expected):
    hypotheses = DIFFUSION, NOISY_DIFFUSION, SINGLE_OPTIMUM, HIDDEN_REGIMES
    assert build_evidence(*zip(hypotheses, aicc, strict=True)).unbeaten[0] == expected


@pytest.mark.long
def test_under_brownian_motion_a_painted_clade_is_seldom_named(mammals):
    regimes = Regimes.from_clades(mammals, CARNIVORES, background="herbivore")
    traits = (simulate(mammals, "BM", [1.0], rng=seed).tips for seed in range(20))
    model_names = ["BM", "BMS", "OUM", "OUMV"]
    verdicts = [compare(mammals, trait, model_names, levels="exact", regimes=regimes).verdict for trait in traits]
    bm_verdicts = [verdict for verdict in verdicts if verdict.model == "BM"]
    assert len(bm_verdicts) >= 19
    assert all(verdict.sentence.startswith("Plain diffusion is enough") for verdict in bm_verdicts)
    assert all("painted" not in verdict.sentence for verdict in bm_verdicts)


def test_a_painted_rate_is_named_and_the_summary_says_so(mammals):
    regimes = Regimes.from_clades(mammals, CARNIVORES, background="herbivore")
    trait = simulate(mammals, "BMS", {"sigma2_carnivore": 30, "sigma2_herbivore": 1}, regimes=regimes, rng=0).tips
    comparison = compare(mammals, trait, [*GAUSSIAN, "BMS"], levels="exact", regimes=regimes)
    verdict, model_weights = comparison.verdict, comparison.table["weight"]
    assert verdict.model == "BMS"
    assert verdict.sentence.startswith("The data favour a difference between the painted regimes")
    assert verdict.sentence in " ".join(comparison.summary().split())
    assert verdict.weights.sum() == pytest.approx(1)
    ou_odds = verdict.weights["a pull towards one optimum"] / verdict.weights["plain diffusion"]
    assert ou_odds == pytest.approx(model_weights[["OU", "OU+noise"]].mean() / model_weights["BM"])


def test_an_unbounded_model_is_excluded(mammals):
    rounded = simulate(mammals, "BM", [0.05], rng=1).tips.round()
    comparison = compare(mammals, rounded, ["HiddenRates", "BM", "BM+noise"], levels="exact")
    table = comparison.table
    assert table["aicc"].idxmin() == table.index[-1] == "HiddenRates"
    assert table["weight"]["HiddenRates"] == comparison.verdict.weights["hidden regimes"] == 0
    assert "diffusion is enough" in comparison.verdict.sentence
    assert "HiddenRates is unbounded" in comparison.verdict.sentence
    reduced = compare(mammals, rounded, ["BM", "BM+noise"], levels="exact")
    assert comparison.best.name == reduced.best.name
    np.testing.assert_allclose(comparison.ancestral_states()["mean"], reduced.ancestral_states()["mean"])
    assert "Do not rely on this" in compare(mammals, rounded, ["HiddenRates"], levels="exact").verdict.sentence


def test_mean_reversion_explained_by_noise_is_not_selected(mammals):
    noisy = simulate(mammals, "BM+noise", [0.1, 2.0], rng=0).tips
    comparison = compare(mammals, noisy, ["BM", "OU"], levels="exact")
    assert comparison.table["delta"]["BM"] > 10
    assert (comparison.verdict.model, comparison.verdict.is_settled) == ("BM+noise", True)


@pytest.mark.long
def test_a_baseline_beats_the_grid_models_on_the_turtles():
    tree, traits = load_real_data("turtles")
    with pytest.warns(QBDWarning, match="BoundedBM lies"):
        comparison = compare(tree, traits["length"], ["BoundedBM", "BoundedOU"], transform="log")
    assert comparison.best.name == comparison.verdict.model == "BM+noise"
    assert comparison["BoundedOU"].aicc < comparison["BoundedBM"].aicc


@pytest.mark.parametrize(
    ("aicc", "fragment"),
    [(89, "cannot distinguish it from hidden regimes"), (85.3, "weakly favour hidden regimes, by 10 to 1")],
)
def test_an_insufficient_lead_is_reported(aicc, fragment):
    assert fragment in describe_winner(build_evidence((DIFFUSION, 100), (SINGLE_OPTIMUM, 90), (HIDDEN_REGIMES, aicc)))


@pytest.mark.parametrize(("seed", "first", "reported"), [(8, "OUMA", "OUMV"), *mark_long((5, "OUMV", "OUMV"))])
def test_the_equivalent_model_with_bounded_parameters_is_reported(seed, first, reported):
    tree = datasets.load("mammals_painted").tree
    regimes = Regimes.from_tree(tree)
    params = {"alpha": 0.05}
    for name, rate, optimum in zip(regimes.names, (1, 0.1, 0.3), (0, 5, -5), strict=True):
        params |= {f"sigma2_{name}": rate, f"theta_{name}": optimum}
    trait = simulate(tree, "OUMV", params, regimes=regimes, rng=seed).tips
    comparison = compare(tree, trait, ["BM", "OUMV", "OUMA"], levels="exact", regimes=regimes)
    assert comparison.table["delta"][["OUMV", "OUMA"]].max() < 2
    assert (comparison.best.name, comparison.verdict.model) == (first, reported)
    assert comparison.best.notes
    is_reportable = not comparison[reported].notes  # If no model is reportable, the best is kept.
    assert is_reportable == ("about as well as" in comparison.verdict.sentence) == (first != reported)


@pytest.mark.long
def test_a_comparison_skips_tie_dependent_models_as_a_regression_does():
    tree, traits = load_real_data("shorebirds")
    model_names = ["BM", "HiddenRates", "HiddenRates+noise"]
    comparison = compare(tree, traits["clutch"], model_names, levels="exact")
    assert comparison.best.name == "HiddenRates"
    assert comparison.verdict.model == regress(tree, "clutch ~ 1", traits, model_names).name == "HiddenRates+noise"
    assert "excludes HiddenRates," in comparison.verdict.sentence
    without_noise = compare(tree, traits["clutch"], [comparison["BM"], comparison.best], levels="exact")
    assert without_noise.verdict.model == "HiddenRates"


@pytest.mark.parametrize("simplest", [DIFFUSION, NOISY_DIFFUSION, SINGLE_OPTIMUM])
def test_a_lead_over_the_simplest_hypothesis_is_reported(simplest):
    assert "lean" not in describe_winner(build_evidence((simplest, 100), (HIDDEN_REGIMES, 99)))
    assert "weakly favour hidden regimes, by 10 to 1" in describe_winner(
        build_evidence((simplest, 100), (HIDDEN_REGIMES, 95.3))
    )
