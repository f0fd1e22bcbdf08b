"""With `levels` left out there is no grid, unless a model or an option needs one."""

import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, Regimes, compare, fit_trees, models, simulate
from dendropy_qbd.cli import main
from dendropy_qbd.inference.fit import get_fit

from ..support import EDGE_CASE_TREES, VALUES, parse_newick

TREE = parse_newick(EDGE_CASE_TREES["fossils"])
DIFFUSION = models.Diffusion(lambda x: 0 * x, lambda x, sigma2: sigma2, [models.Parameter("sigma2")])


def get_levels(result):
    return get_fit(result).study.options.levels


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        *((name, {}, "exact") for name in ("BM", "Trend", "Jumps", "Lambda", "HiddenRates", "HiddenOptima+noise")),
        ("HiddenRates(independent)", {"phases": {"a": "x", "c": "y"}}, "exact"),
        ("HiddenOptima", {"root": "stationary"}, "exact"),
        ("HiddenRates", {"root": (0, 1)}, "exact"),
        *((model, {}, 101) for model in ("QBD0", "BoundedBM", "BoundedOU+noise", DIFFUSION)),
        ("HiddenRates", {"bounds": (0, 1)}, 101),
        ("HiddenRates", {"root": "stationary"}, 101),
        ("HiddenRates", {"root": np.ones(101)}, 101),
        ("BM", {"driver": VALUES}, 101),
        ("HiddenRates", {"levels": 7}, 7),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_grid_is_used_only_where_one_is_needed(model, options, expected):
    assert QBDTraitModel(TREE, VALUES, model, **options)._study.options.levels == expected


@pytest.mark.parametrize("options", [{}, {"bounds": (0.01, 1000)}, {"levels": 11}], ids=str)
@pytest.mark.parametrize("name", ["BM", "OU", "EB", "White", "OUM", "BMS+noise"])
def test_both_classes_give_a_gaussian_model_the_same_fit(mammals, name, options):
    options = {**options, "transform": "log", "regimes": Regimes.from_ages(mammals, [30])}
    fit, expected = (
        model_class(mammals, "home_range", name, **options).fit() for model_class in (QBDTraitModel, GaussianTraitModel)
    )
    assert (fit.log_likelihood, fit.k) == pytest.approx((expected.log_likelihood, expected.k))


def test_one_model_that_needs_a_grid_puts_the_whole_comparison_on_it(mammals):
    def compare_models(candidates):
        return compare(mammals, "home_range", candidates, transform="log", n_jobs=1)

    assert get_levels(compare_models(["BM", "OU"])["BM"]) == "exact"
    on_grid = compare_models(iter(["BM", "BoundedOU"]))
    assert get_levels(on_grid["BM"]) == 101
    assert get_levels(compare_models(["BM", on_grid["BoundedOU"]])["BM"]) == 101


def test_tree_samples_simulations_and_the_command_use_no_grid(mammals, capsys):
    expected = QBDTraitModel(mammals, "body_mass", "HiddenRates", levels="exact", transform="log").fit().log_likelihood
    table = fit_trees([mammals], "body_mass", "HiddenRates", transform="log", n_jobs=1)
    assert table["log_likelihood"][0] == pytest.approx(expected)
    assert main(["fit", "--example", "mammals", "--transform", "log", "--model", "HiddenRates"]) == 0
    assert f"{expected:.4f}" in capsys.readouterr().out
    default_tips = simulate(mammals, "HiddenRates", [0.1, 1.0, 0.02], rng=1).tips
    assert default_tips.equals(simulate(mammals, "HiddenRates", [0.1, 1.0, 0.02], levels="exact", rng=1).tips)
