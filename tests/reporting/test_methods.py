import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, Regimes, compare
from dendropy_qbd.analyses.comparison.report import format_comparison_methods
from dendropy_qbd.analyses.trait.report.methods import format_methods
from dendropy_qbd.inference.fit import get_fit


def format_result_methods(result):
    return format_methods(result.name, get_fit(result), None)


@pytest.mark.parametrize(
    ("model", "method", "phrase"),
    [
        ("BM", "Nelder-Mead", "found in closed form"),
        ("OU", "Nelder-Mead", "SciPy's Nelder–Mead"),
        ("OU", "trust-BFGS", "trust region"),
    ],
)
def test_only_the_optimiser_that_ran_is_named(mammals, model, method, phrase):
    text = format_result_methods(GaussianTraitModel(mammals, "body_mass", model, transform="log").fit(method))
    assert phrase in text
    assert "L-BFGS-B" not in text
    assert ("Nelder" in text) == ("Nelder" in phrase)
    assert "found on the log scale and transformed back" in text


def test_the_root_is_the_one_that_the_likelihood_used(mammals):
    on_grid = QBDTraitModel(mammals, "body_mass", "BoundedOU", root="ml", transform="log").evaluate([0.1, 0.01, 4])
    assert "root was estimated by maximum likelihood" in format_result_methods(on_grid)
    white = format_result_methods(GaussianTraitModel(mammals, "body_mass", "White", stem=3).fit())
    assert "The mean was estimated" in white
    assert "stem" not in white


def test_each_model_of_a_comparison_is_defined_and_cited(mammals):
    regimes = Regimes.from_ages(mammals, [30])
    candidates = ["BM", "BM+noise", "OU+noise", "BMS"]
    comparison = compare(mammals, "home_range", candidates, levels="exact", transform="log", regimes=regimes)
    text = format_comparison_methods(comparison)
    assert "In BM the trait diffuses at a constant rate, by Brownian motion (Felsenstein 1985)" in text
    assert "In OU+noise the trait is attracted towards one optimum" in text
    assert "with its own rate in each painted regime (O'Meara et al. 2006)" in text
    assert "In BM+noise the trait" not in text
    assert "In OU+noise, the state at the root was set at the optimum" in text
