import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, Regimes, load_result, simulate
from dendropy_qbd.analyses.trait.report.findings import describe_fit
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.plot.branch_colors import describe_phases

from ...support import generate_random_newick, load_real_data, mark_long, parse_newick

CARNIVORES = {"carnivore": ("U._maritimus", "P._leo")}
FOSSILS = parse_newick(generate_random_newick(np.random.default_rng(5), 120))


def format_headline(result):
    return " ".join(describe_fit(get_fit(result)))


@pytest.mark.parametrize("model", ["OUM", *mark_long("OUMA")])
@pytest.mark.parametrize("seed", range(4))
def test_a_parameter_has_a_note_if_and_only_if_its_interval_is_unbounded(mammals, model, seed):
    regimes = Regimes.from_clades(mammals, CARNIVORES, background="herbivore")
    true_params = {"sigma2": 1.0, "alpha": 0.05 * (seed % 2), "theta_carnivore": 20.0, "theta_herbivore": 0.0}
    trait = simulate(mammals, "OUM", true_params, regimes=regimes, rng=seed).tips
    fit = GaussianTraitModel(mammals, trait, model, regimes=regimes).fit()
    bounds = fit.intervals()[["lower", "upper"]]
    for name, is_bounded in np.isfinite(bounds).all(axis=1).items():
        if not is_bounded:
            assert name in get_fit(fit).estimate_diagnostics.unbounded
            assert f"{fit.params[name]:.4g}" not in format_headline(fit)
    assert bool(fit.notes) == (not np.isfinite(bounds).all(axis=None))


def test_a_steady_trend_is_reported_in_place_of_a_far_optimum():
    regimes = Regimes.from_ages(FOSSILS, [FOSSILS.max_distance_from_root() / 2], names=["old", "young"])
    true_params = {"sigma2": 0.1, "alpha_old": 2.0, "alpha_young": 1e-6, "theta_old": 0.0, "theta_young": 2e6}
    trait = simulate(FOSSILS, "OUMA", true_params, regimes=regimes, rng=0).tips
    fit = GaussianTraitModel(FOSSILS, trait, "OUMA", regimes=regimes).fit()
    assert get_fit(fit).estimate_diagnostics.trends == {"young": pytest.approx(2.0, rel=0.1)}
    assert "no optimum in regime young, but a trend of" in format_headline(fit)
    assert "optimum" not in describe_phases(get_fit(fit))[1]


def test_fossil_mammal_headline_reports_the_trend():
    tree, traits = load_real_data("fossil_mammals")
    fit = GaussianTraitModel(tree, traits["log_mass"], "OUMA", regimes=Regimes.from_ages(tree, [66]), se=0.0345).fit()
    assert "after_66, but a trend of 0.04" in format_headline(fit)
    assert f"{fit.params['theta_after_66']:,.0f}" not in format_headline(fit)


@pytest.mark.parametrize(("regime", "k"), [("young", 3), ("old", 4)])
def test_a_regime_with_zero_alpha_has_no_optimum(regime, k, tmp_path):
    """The old regime's optimum still determines the root, so it counts in `k`."""
    regimes = Regimes.from_ages(FOSSILS, [FOSSILS.max_distance_from_root() / 2], names=["old", "young"])
    true_params = {"sigma2": 1.0, "alpha_old": 3.0, "alpha_young": 3.0, "theta_old": 0.0, "theta_young": 1.0}
    trait = simulate(FOSSILS, "OUMA", true_params | {f"alpha_{regime}": 0.0}, regimes=regimes, rng=0).tips
    fit = GaussianTraitModel(FOSSILS, trait, "OUMA", regimes=regimes).fit(fixed={f"alpha_{regime}": 0})
    fit.save(tmp_path / "fit.json")
    assert fit.k == load_result(tmp_path / "fit.json").k == k
    assert f"theta_{regime}" not in " ".join(fit.notes)
    assert ("theta_young" in fit.summary()) == (regime == "old")
    assert [("optimum" in text) for text in describe_phases(get_fit(fit))] == [regime != "old", regime != "young"]


def test_regimes_with_a_small_likelihood_gain_are_not_reported(mammals):
    fit = QBDTraitModel(mammals, "body_mass", "HiddenOptima", levels="exact", transform="log").fit()
    gain = fit.log_likelihood - GaussianTraitModel(mammals, "body_mass", "OU", transform="log").fit().log_likelihood
    assert (gain < 1.92) == ("switch" in fit.flat) == ("optimum of body_mass is" not in format_headline(fit))
