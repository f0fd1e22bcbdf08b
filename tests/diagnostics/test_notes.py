"""An unreliable fit has notes that give the cause, and a reliable fit has none."""

import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, QBDWarning, load_result, models
from dendropy_qbd.inference.fit import get_fit

from ..support import get_note, list_note_kinds, parse_newick

LOG = {"transform": "log"}


def simulate_cherries(pair_count, tip_length, seed=0):
    """Simulate Brownian motion on pairs of sisters, on a tree of height 1."""
    rng = np.random.default_rng(seed)
    tree = parse_newick(
        "(" + ",".join(f"(a{n}:{tip_length},b{n}:{tip_length}):{1 - tip_length}" for n in range(pair_count)) + ");"
    )
    parents = rng.normal(size=pair_count) * (1 - tip_length) ** 0.5
    return tree, {f"{side}{n}": parents[n] + rng.normal() * tip_length**0.5 for n in range(pair_count) for side in "ab"}


@pytest.mark.parametrize(
    ("trait", "name", "levels"),
    [
        ("body_mass", "BoundedBM", 101),
        ("home_range", "BoundedBM", 101),
        ("body_mass", "BM", "exact"),
        ("home_range", "OU", "exact"),
    ],
)
def test_a_reliable_fit_has_no_note(mammals, trait, name, levels):
    result = QBDTraitModel(mammals, trait, name, levels=levels, **LOG).fit()
    assert result.notes == ()
    assert get_fit(result).grid_error < (0.5 if levels == 101 else 1e-300)


def test_grid_error_is_the_difference_from_an_exact_fit(tmp_path):
    tree, values = simulate_cherries(40, 1e-4)
    wide_bounds = {"bounds": (-8, 8), "root": "uniform"}
    coarse = QBDTraitModel(tree, values, "BoundedBM", levels=61, **wide_bounds)
    result = coarse.fit()
    difference = abs(result.log_likelihood - GaussianTraitModel(tree, values, "BM", **wide_bounds).fit().log_likelihood)
    assert difference > 10
    result.save(tmp_path / "fit.json")
    for variant in (result, load_result(tmp_path / "fit.json")):
        assert get_fit(variant).grid_error == pytest.approx(difference, abs=0.2)
    assert not get_note(result, "coarse_grid").values["has_driver"]
    assert not get_note(coarse.evaluate(result.params), "coarse_grid").values["has_driver"]


def test_a_model_of_levels_has_the_grid_error_of_brownian_motion(tmp_path):
    tree, values = simulate_cherries(40, 1e-4)
    expected = get_fit(QBDTraitModel(tree, values, "BoundedBM", levels=31).fit()).grid_error
    custom_model = models.Custom(lambda rate: ([[rate]], [[rate]], [[0]]))
    for model in ("QBD0", custom_model):
        QBDTraitModel(tree, values, model, levels=31).fit().save(tmp_path / "fit.json")
        assert get_fit(load_result(tmp_path / "fit.json")).grid_error == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("name", ["QBD0", "BoundedBM"])
def test_tight_bounds_are_distinguished_from_grid_error(mammals, name):
    result = QBDTraitModel(mammals, "home_range", name, bounds="observed", **LOG).fit()
    assert "rests_on_bounds" in list_note_kinds(result)
    assert get_fit(result).grid_error < 1


def test_a_uniform_root_cut_off_by_its_limits(mammals):
    result = QBDTraitModel(mammals, "body_mass", "BM", levels="exact", root="uniform", bounds=(2, 20), **LOG).fit()
    assert "root_on_bounds" in list_note_kinds(result)


@pytest.mark.parametrize("options", [{"levels": 101}, {}, {"root": "uniform"}], ids=str)
def test_living_tips_show_no_trend(mammals, options):
    result = QBDTraitModel(mammals, "body_mass", "Trend", **options, **LOG).fit()
    assert get_note(result, "hidden_trend").values["names"] == ("trend",)
    assert "trend" in result.flat + result.at_limit
    with pytest.warns(QBDWarning, match="trend"):
        errors = result.standard_errors()
    assert list(errors.isna()) == [False, True]


def test_a_known_root_shows_a_trend(mammals):
    result = GaussianTraitModel(mammals, "body_mass", "Trend", root=10.0, **LOG).fit()
    assert result.notes == ()
    assert result.standard_errors().notna().all()


def test_small_alpha_confounds_the_optimum_with_a_free_root(mammals):
    free, tied = (GaussianTraitModel(mammals, "body_mass", "OU", root=root, **LOG).fit() for root in ("uniform", "ml"))
    assert "theta" in free.flat + free.at_limit
    assert tied.flat == ()


def test_a_star_tree_confounds_noise_with_rate():
    values = dict(zip("abcdefgh", np.random.default_rng(0).normal(size=8), strict=True))
    star = parse_newick("(" + ",".join(f"{name}:1" for name in values) + ");")
    result = GaussianTraitModel(star, values, "BM", se="estimate").fit()
    assert "star_tree" in list_note_kinds(result)
    assert "star_tree" in list_note_kinds(GaussianTraitModel(star, values, "Lambda").fit())
    assert {*result.flat, *result.at_limit} == {"sigma2", "se"}


def test_an_optimum_far_outside_the_data():
    rng = np.random.default_rng(0)
    ages = np.linspace(0.1, 1, 60)
    tree = parse_newick("(" + ",".join(f"t{n}:{age}" for n, age in enumerate(ages)) + ");")
    values = {f"t{n}": 10 * (1 - np.exp(-0.5 * age)) + 0.02 * rng.normal() for n, age in enumerate(ages)}
    result = GaussianTraitModel(tree, values, "OU", root=0.0).fit()
    assert get_note(result, "far_optimum").values["names"] == ("theta",)


def test_a_root_outside_the_data():
    rng = np.random.default_rng(0)
    ages = np.linspace(0.5, 1, 40)
    tree = parse_newick("(" + ",".join(f"t{n}:{age}" for n, age in enumerate(ages)) + ");")
    values = {f"t{n}": 10 * age + 0.1 * rng.normal() for n, age in enumerate(ages)}
    assert "root_outside" in list_note_kinds(GaussianTraitModel(tree, values, "Trend").fit())


def test_parameters_at_zero_have_a_note():
    tree = parse_newick("(((a:1,b:1):1,(c:1,d:1):1):1,((e:1,f:1):1,(g:1,h:1):1):1);")
    nested = dict(zip("abcdefgh", [0.0, 0.1, 1.0, 1.1, 5.0, 5.1, 6.0, 6.1], strict=True))
    for name, options, kind in (("OU", {}, "no_pull"), ("BM", {"se": "estimate"}, "no_noise")):
        (note,) = GaussianTraitModel(tree, nested, name, **options).fit().notes
        assert note.kind == kind


def test_identical_phases_are_reported_as_one_regime(mammals):
    (note,) = QBDTraitModel(mammals, "body_mass", "HiddenRates", levels="exact", **LOG).fit().notes
    assert note.kind == "regimes_alike"


@pytest.mark.parametrize("pair_count", [10, 100, 1000])
def test_unbounded_alpha_is_a_plateau(pair_count):
    tree, values = simulate_cherries(pair_count, 0.2)
    opposed = values | {f"b{n}": -values[f"a{n}"] for n in range(pair_count)}
    with pytest.warns(QBDWarning, match="plateau"):
        result = GaussianTraitModel(tree, opposed, "OU").fit()
    assert "alpha" in result.flat + result.at_limit


def test_a_tiny_branch_does_not_hide_a_plateau():
    _, values = simulate_cherries(20, 0.2)
    tip_lengths = [1e-5] + [0.2] * 19
    tree = parse_newick(
        "("
        + ",".join(
            f"(a{n}:{tip_length},b{n}:{tip_length}):{1 - tip_length}" for n, tip_length in enumerate(tip_lengths)
        )
        + ");"
    )
    opposed = values | {"a0": 1.0} | {f"b{n}": -values[f"a{n}"] for n in range(20)}
    with pytest.warns(QBDWarning, match="plateau"):
        assert GaussianTraitModel(tree, opposed, "OU").fit().at_limit == ("alpha",)


def test_only_an_unconfirmed_optimum_has_a_note(mammals):
    model = QBDTraitModel(mammals, "home_range", "HiddenRates", levels=41, **LOG)
    assert "unconfirmed" in list_note_kinds(model.fit(starts=1))
    assert "unconfirmed" not in list_note_kinds(model.fit())


def test_an_optimum_that_few_starts_reach_is_confirmed(mammals):
    """On these data most starts converge to identical phases."""
    truth = QBDTraitModel(mammals, "home_range", "HiddenRates", levels="exact", **LOG).evaluate([0.02, 0.6, 0.015])
    result = QBDTraitModel(mammals, truth.simulate(rng=0).tips, "HiddenRates", levels="exact", **LOG).fit()
    assert 2 <= result.starts["agrees"].sum() < len(result.starts)
    assert result.notes == ()


def test_an_independent_character_does_not_change_grid_error(mammals):
    options = {"transform": "log", "levels": 21}
    alone = QBDTraitModel(mammals, "body_mass", "HiddenRates", **options).evaluate([0.02, 0.2, 0.02])
    phases = {"U. arctos": "bear", "P. leo": "cat"}
    model = QBDTraitModel(mammals, "body_mass", "HiddenRates(independent)", phases=phases, **options)
    assert model.evaluate([0.02, 0.2, 0.02, 0.1]).grid_error == pytest.approx(alone.grid_error)


@pytest.mark.parametrize("name", ["BM+noise", "White", "EB"])
def test_gaussian_models_reject_tip_likelihoods(mammals, name):
    with pytest.raises(ValueError, match="no levels or regimes"):
        GaussianTraitModel(mammals, "home_range", name, transform="log").fit().tip_likelihoods()


@pytest.mark.parametrize(
    ("kind", "limits", "side", "expected_kind"),
    [
        ("value", (-33.6, -30), "lower", "at_lower_limit"),
        ("value", (-33.6, -30), "upper", "at_upper_limit"),
        ("trend", (-3, 3), "lower", "at_lower_limit"),
        ("real", (-3, 3), "upper", "at_upper_limit"),
        ("decline", (-3, -1), "lower", "at_lower_limit"),
        ("positive", (1, 3), "lower", "too_small"),
        ("positive", (1, 3), "upper", "too_large"),
    ],
)
def test_only_a_size_is_too_small_or_too_large(mammals, kind, limits, side, expected_kind):
    lower, upper = limits

    def build_blocks(x):
        """Build blocks whose rate is too low for every `x`, and highest at the `side` limit."""
        rate = 0.01 * np.exp((x - lower if side == "upper" else upper - x) / (upper - lower))
        return [[rate]], [[rate]], [[0]]

    model = models.Custom(
        build_blocks, [models.Parameter("x", kind, start=(lower + upper) / 2, lower=lower, upper=upper)]
    )
    result = QBDTraitModel(mammals, "body_mass", model, levels=31, **LOG).fit()
    assert [note.kind for note in result.notes if note.values.get("names") == ("x",)] == [expected_kind]
