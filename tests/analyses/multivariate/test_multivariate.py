"""The candidate models, verdict and summary of `multivariate`, on simulated data."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import (
    GaussianTraitModel,
    ModelError,
    QBDWarning,
    Regimes,
    TraitError,
    datasets,
    load_result,
    multivariate,
    simulate,
)
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, Params
from dendropy_qbd.models.hypotheses import DIFFUSION, HIDDEN_REGIMES, NOISY_DIFFUSION
from dendropy_qbd.selection.model_selection import select_model
from dendropy_qbd.selection.multivariate_policy import MultivariatePolicy

from ...support import parse_newick

TREE, MAMMALS = datasets.load("mammals")
CARNIVORES = Regimes.from_clades(TREE, {"fast": ("U._maritimus", "P._leo")}, background="slow")
MIXING = np.array([[1.0, 0.8, 0.0], [0.0, 0.6, 0.0], [0.0, 0.0, 1.0]])
"""a and b have a correlation of 0.8, and c has none."""


def simulate_traits(seed, *, fast=1.0, noise=0.0):
    params = {"sigma2_slow": 0.01, "sigma2_fast": 0.01 * fast}
    tips = [simulate(TREE, "BMS", params, regimes=CARNIVORES, rng=3 * seed + index).tips for index in range(3)]
    table = (pd.concat(tips, axis=1) @ MIXING).set_axis([*"abc"], axis=1)
    return table + np.random.default_rng(seed).normal(0, noise, table.shape)


def test_brownian_data_select_bm_with_no_note():
    fit = multivariate(TREE, simulate_traits(0), ["BM", "bm + Noise", "OU", "BMS"], regimes=CARNIVORES)
    assert (fit.name, fit.notes, fit.verdict.is_settled, fit.likelihood_error) == ("BM", (), True, 0)
    assert fit.verdict.sentence.startswith("Plain diffusion is enough")
    assert fit.table["k"].to_dict() == {"BM": 9, "BM+noise": 12, "OU": 10, "BMS": 10}
    assert fit.n == 147
    assert fit.aicc == pytest.approx(-2 * fit.log_likelihood + 18 + 180 / 137) == fit.table["aicc"]["BM"]
    assert fit.summary().startswith("BM for 3 traits of 49 species\n")


def test_noise_is_named_and_measured():
    fit = multivariate(TREE, simulate_traits(1, noise=0.4), ["BM", "BM+noise"])
    assert fit.name == "BM+noise"
    np.testing.assert_allclose(fit.estimates["se"], 0.4, atol=0.2)


def test_unbeaten_noise_baseline_joins_table_and_is_selected(tmp_path):
    traits = simulate_traits(1, noise=0.4)
    fit = multivariate(TREE, traits, ["BM", "OU"])
    assert (fit.name, fit.verdict.model, fit.verdict.is_settled) == ("BM+noise", "BM+noise", True)
    assert {"BM", "OU", "BM+noise"} <= set(fit.table.index)
    pd.testing.assert_frame_equal(fit.estimates, multivariate(TREE, traits, "BM+noise").estimates)
    fit.save(tmp_path / "fit.json")
    assert load_result(tmp_path / "fit.json").summary() == fit.summary()


def test_unbeaten_outlier_baseline_joins_table_unless_one_model_is_requested():
    traits = simulate_traits(3)
    traits.loc["P. leo", "c"] += 5
    fit = multivariate(TREE, traits, ["BM", "HiddenRates"])
    assert (fit.name, set(fit.table.index)) == ("BM+outliers", {"BM", "HiddenRates", "BM+outliers"})
    assert multivariate(TREE, traits, "HiddenRates").table.index.tolist() == ["HiddenRates"]


def test_painted_rates_are_found_and_units_change_nothing():
    table = simulate_traits(2, fast=30).mask(np.eye(49, 3, dtype=bool))
    fit, scaled = (
        multivariate(TREE, traits, ["BM", "BMS"], regimes=CARNIVORES) for traits in (table, table * [1e6, 1, 1e-4])
    )
    assert (fit.name, fit.verdict.is_settled) == ("BMS", True)
    assert "not tested against diffusion with a few outlying values" in fit.verdict.sentence
    assert scaled.verdict.sentence == fit.verdict.sentence
    np.testing.assert_allclose(scaled.table["delta"], fit.table["delta"], atol=1e-3)


def test_one_trait_matches_single_trait_model():
    single = GaussianTraitModel(TREE, MAMMALS["home_range"], transform="log", se=MAMMALS["home_range"] / 5).fit()
    fit = multivariate(TREE, MAMMALS, "BM", columns="home_range", transform="log", se=MAMMALS / 5)
    assert (fit.log_likelihood, fit.aicc) == pytest.approx((single.log_likelihood, single.aicc), abs=1e-4)
    assert fit.rate_matrix.iloc[0, 0] == pytest.approx(single.params["sigma2"], rel=1e-3)


def test_coincident_tips_are_named_and_need_models_with_noise():
    tree = parse_newick("(((a:0,b:0):1,c:1,d:0.4):1,((e:1,f:1):0.5,g:1.5):0.5);")
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(7, 2)), [*"abcdefg"], ["x", "y"])
    with pytest.raises(TraitError, match="'a' and 'b' are at zero distance on the tree but differ in 'x'"):
        multivariate(tree, table, "BM")
    with pytest.warns(QBDWarning, match="BM could not be fitted"):
        assert multivariate(tree, table, ["BM", "BM+noise"]).name == "BM+noise"
    table.loc["b"] = table.loc["a"]
    twice, once = (multivariate(tree, traits, ["BM", "BM+noise"]) for traits in (table, table.drop("b")))
    pd.testing.assert_frame_equal(twice.table, once.table)
    assert [(note.kind, note.values["tips"]) for note in twice.notes] == [("counted_once", ("b",))]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"model": "Jumps"}, "no model 'Jumps'"), ({"model": ["BM", "OUM"]}, "needs regimes"), ({"stem": 1}, "no option")],
)
def test_a_bad_choice_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        multivariate(TREE, MAMMALS, **options)


def build_mock_verdict(lead, *, error=0.0, baselines=("BM+outliers",)):
    """Build a verdict on models with equal `k`, among which hidden regimes lead by `lead` log-likelihood units."""

    def build_fit(hypothesis, value=0.0, error=0.0):
        problem = SimpleNamespace(hypothesis=hypothesis, has_noise=False, sample=SimpleNamespace(value_count=100))
        params = Params(np.eye(2), np.zeros(2), np.zeros((1, 2)), np.zeros(0))
        return MultivariateFit(problem, params, {}, value, likelihood_error=error)

    fits = {
        "BM": build_fit(DIFFUSION),
        "BM+noise": build_fit(NOISY_DIFFUSION),
        "HiddenRates": build_fit(HIDDEN_REGIMES, lead, error),
    }
    return select_model(fits, MultivariatePolicy(baselines)).verdict


def test_score_subtracts_likelihood_error():
    assert (build_mock_verdict(3.0).model, build_mock_verdict(3.0, error=0.5).model) == ("HiddenRates", "BM")


def test_leader_is_provisional_if_a_baseline_could_not_be_fitted():
    verdict = build_mock_verdict(30.0, baselines=[])
    assert (verdict.model, verdict.is_settled) == ("HiddenRates", False)
    assert "BM+outliers could not be fitted" in verdict.sentence


def test_one_wrong_value_is_named_and_is_no_regime():
    table = simulate_traits(3)
    table.loc["P. leo", "c"] += 5
    fit = multivariate(TREE, table)
    assert set(fit.table.index) == {
        "BM+outliers",
        "White",
        *(a + b for a in ("BM", "OU", "HiddenRates") for b in ("", "+noise")),
    }
    assert fit.name == "BM+outliers"
    assert [(note.kind, note.values["tips"]) for note in fit.notes] == [("outlying_species", ("P. leo",))]


def test_hidden_regimes_win_after_beating_unrequested_baselines():
    fit = multivariate(TREE, simulate_traits(2, fast=30), ["BM", "HiddenRates"])
    assert (fit.name, fit.verdict.is_settled, len(fit.table)) == ("HiddenRates", True, 2)


def test_missing_values_and_known_errors_exclude_mixtures_with_remedy():
    fit = multivariate(TREE, simulate_traits(0).mask(np.eye(49, 3, dtype=bool)), ["BM", "HiddenRates"])
    assert (fit.table.index.tolist(), fit.n) == (["BM"], 144)
    assert [note.kind for note in fit.notes] == ["mixtures_left_out"]
    assert "dropna" in fit.notes[0].values["remedy"]
    with pytest.raises(ModelError, match=r"HiddenRates cannot take known errors.* give se=0"):
        multivariate(TREE, simulate_traits(0), "HiddenRates", se=0.1)


def test_regimes_caused_by_wrong_scale_get_a_note():
    real = multivariate(TREE, simulate_traits(2, fast=30) + 50, "HiddenRates")
    spurious = multivariate(TREE, MAMMALS, "HiddenRates", transform={"home_range": "log"})
    assert [
        [note.values["traits"] for note in fit.notes if note.kind == "traits_better_as_logs"]
        for fit in (real, spurious)
    ] == [[], [("body_mass",)]]


def test_missing_log_transform_is_noted_under_bm():
    (note,) = multivariate(TREE, MAMMALS, "BM", transform={"home_range": "log"}).notes
    assert (note.kind, note.values["traits"]) == ("traits_better_as_logs", ("body_mass",))


def test_only_the_wrong_value_is_named_in_incomplete_data():
    table = simulate_traits(3).mask(np.eye(49, 3, dtype=bool))
    assert multivariate(TREE, table, "BM").notes == ()
    table.loc["P. leo", "b"] += 3
    (note,) = multivariate(TREE, table, "BM").notes
    assert note.kind == "values_out_of_line"
    assert note.values["cells"].startswith("'b' of ")
    assert (note.values["cells"].count(" sd)"), "leo" in note) == (1, True)


@pytest.mark.parametrize("model", ["BM", "OU+noise"])
def test_deleted_residual_matches_leave_one_out_prediction(model):
    fit = get_state(multivariate(TREE, simulate_traits(1, noise=0.2).mask(np.eye(49, 3, dtype=bool)), model)).best
    problem, params, sample = fit.problem, fit.params, fit.problem.sample
    node = np.flatnonzero(sample.measured)[20]

    def compute_log_likelihood(shift):
        values = sample.values.copy()
        values[node, 1] += shift
        return problem.with_data(replace(sample, values=values)).compute_value_and_gradient(params)[0]

    below, at, above = map(compute_log_likelihood, (-1, 0, 1))  # A parabola with its maximum at the prediction.
    expected = (below - above) / 2 / np.sqrt(2 * at - below - above)
    residuals = problem.compute_deleted_residuals(params, np.zeros(sample.values.shape, dtype=bool))
    assert residuals[node, 1] == pytest.approx(expected, rel=1e-2)


def test_rows_copied_from_a_sister_are_no_regime():
    table = simulate_traits(2)
    table.loc[["U. arctos", "P. leo", "E. burchelli", "G. granti"]] = table.loc[
        ["U. maritimus", "P. tigris", "E. caballus", "G. thomsonii"]
    ].to_numpy()
    fit = multivariate(TREE, table, ["BM", "HiddenRates", "HiddenRates+noise"])
    assert (fit.name, fit.verdict.is_settled, fit.table["weight"]["HiddenRates"]) == ("BM", False, 0)
    assert "HiddenRates leads, but that may be an artefact of tied values" in fit.verdict.sentence
