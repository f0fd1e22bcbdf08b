import numpy as np
import pytest
from scipy.stats import norm

from dendropy_qbd import (
    GaussianTraitModel,
    ModelError,
    QBDTraitModel,
    compare,
    fit_trees,
    likelihood_ratio_test,
    load_result,
    simulate,
)

from ..support import generate_random_newick, get_note, list_note_kinds, parse_newick

TREE = parse_newick(generate_random_newick(np.random.default_rng(1), 25))
TRAIT = simulate(TREE, "BM+noise", [1.0, 1.0], rng=1).tips
STANDARD_ERRORS = {name: 0.1 * (number % 3) for number, name in enumerate(TRAIT.index)}
ENGINES = [
    ("OU", "exact", [1.0, 0.3, 0.2]),
    ("HiddenRates", "exact", [0.5, 2.0, 0.3]),
    ("HiddenRates", 40, [0.5, 2.0, 0.3]),
    ("White", "exact", [2.0]),
]


@pytest.mark.parametrize(("name", "levels", "params"), ENGINES)
@pytest.mark.parametrize("errors", [STANDARD_ERRORS, dict.fromkeys(STANDARD_ERRORS, 0.0)], ids=["errors", "none"])
@pytest.mark.parametrize("se", [0.0, 0.4])
def test_noise_adds_in_variance(name, levels, params, errors, se):
    noisy = QBDTraitModel(TREE, TRAIT, f"{name} + NOISE", levels=levels, se=errors)
    total = QBDTraitModel(TREE, TRAIT, name, levels=levels, se={tip: np.hypot(e, se) for tip, e in errors.items()})
    assert noisy.log_likelihood([*params, se]) == pytest.approx(total.log_likelihood(params), abs=1e-8)
    above, below = (noisy.log_likelihood([*params, abs(se + step)]) for step in (1e-3, -1e-3))
    expected = [*total.gradient(params), (above - below) / 2e-3]
    assert noisy.gradient([*params, se]) == pytest.approx(expected, rel=1e-3, abs=1e-4)
    actual, reference = noisy.evaluate([*params, se]).ancestral_states(), total.evaluate(params).ancestral_states()
    is_internal = ~actual["is_tip"]
    assert actual["mean"][is_internal].tolist() == pytest.approx(reference["mean"][is_internal].tolist(), abs=1e-6)
    assert actual["sd"].notna().all()


@pytest.mark.parametrize(("name", "levels"), [("BM+noise", "exact"), ("White", "exact"), ("BoundedBM+noise", 30)])
def test_saving_and_resampling(name, levels, tmp_path):
    fit = QBDTraitModel(TREE, TRAIT, name, levels=levels, se=STANDARD_ERRORS).fit()
    fit.save(tmp_path / "fit.json")
    loaded = load_result(tmp_path / "fit.json", model=name)
    assert (loaded.name, loaded.summary()) == (name, fit.summary())
    assert loaded.simulate(rng=0).tips.equals(fit.simulate(rng=0).tips)
    assert loaded.bootstrap(2, n_jobs=1)["log_likelihood"].notna().all()
    assert fit_trees([TREE], TRAIT, name, levels=levels, se=STANDARD_ERRORS, n_jobs=1)["aic"][0] == fit.aic


def test_noise_is_estimated_and_tested():
    noiseless, noisy = (GaussianTraitModel(TREE, TRAIT, name).fit() for name in ("BM", "BM+noise"))
    estimated = GaussianTraitModel(TREE, TRAIT, se="estimate").fit()
    assert (estimated.name, noisy.k) == ("BM", 3)
    assert noisy.log_likelihood == pytest.approx(estimated.log_likelihood, abs=1e-6)
    test = likelihood_ratio_test(noiseless, noisy, 19, n_jobs=1)
    assert test.simulated.min() == 0
    assert test.statistic > np.median(test.simulated)


def test_tips_at_zero_distance_need_noise():
    tree, values = parse_newick("((A:0,B:0):1,(C:1,D:2):1);"), {"A": 1.0, "B": 1.5, "C": 3.0, "D": 7.0}
    model = GaussianTraitModel(tree, values, "BM+noise")
    assert model.fit().params["se"] > 0.2
    with pytest.raises(ModelError, match="zero distance"):
        model.log_likelihood([1.0, 0.0])


def test_ties_are_reported_only_with_small_noise():
    tree = parse_newick("((A:1,B:1):1,(C:1,D:1):1,(E:1,F:1):1);")
    model = QBDTraitModel(
        tree, dict(zip("ABCDEF", [1, 1, 2, 2, 0, 4], strict=True)), "HiddenRates+noise", levels="exact"
    )
    assert get_note(model.evaluate([0.01, 2.0, 0.3, 0.0]), "ties").values["has_noise"]
    assert not {"ties", "unbounded"}.intersection(list_note_kinds(model.evaluate([0.01, 2.0, 0.3, 0.5])))


def test_white_on_the_mammals(mammals):
    fit = GaussianTraitModel(mammals, "home_range", "White", transform="log").fit()
    # The sum of normal log densities at the sample's mean and variance.
    assert (fit.k, fit.log_likelihood) == (2, pytest.approx(-101.20492, abs=1e-5))


@pytest.mark.parametrize("root", ["ml", "optimum", "stationary", 2.0])
def test_white_ignores_the_tree(root):
    tree, values = parse_newick("((A:0,B:3,E:1):1,(C:1,D:2):0);"), {"A": 1.0, "B": 1.5, "C": 3.0, "D": 7.0}
    fit = GaussianTraitModel(tree, values, "White", root=root).fit()
    observed = np.array(list(values.values()))
    mean = observed.mean() if isinstance(root, str) else root
    assert fit.log_likelihood == pytest.approx(
        norm.logpdf(observed, mean, np.mean((observed - mean) ** 2) ** 0.5).sum()
    )
    assert fit.ancestral_states()["mean"][0] == pytest.approx(mean)


def test_no_model_scores_below_a_nested_model():
    trait = simulate(TREE, "BM", [1.0], rng=2).tips
    scores = compare(TREE, trait, levels="exact", starts=2).table["log_likelihood"]
    for name in ("BM", "OU", "HiddenRates", "HiddenOptima"):
        assert scores[f"{name}+noise"] >= scores[name]
        assert scores[f"{name}+noise"] >= scores["BM+noise"] - 1e-4


def test_ancestors_are_continuous_as_sigma2_approaches_zero():
    # To resolve this diffusion, these posteriors would need lattices of 40,000 points.
    tree = parse_newick("((A:1,B:1):1,(C:1,D:1):1);")
    trait = {"A": -0.3, "B": -0.1, "C": 0.4, "D": 0.2}
    model = QBDTraitModel(tree, trait, "HiddenOptima+noise", levels="exact")
    tiny_rate, small_rate = (
        model.evaluate([sigma2, 0.5, -1, 1, 0.3, 0.3]).ancestral_states() for sigma2 in (1e-12, 3e-4)
    )
    assert tiny_rate[["mean", "sd"]].to_numpy() == pytest.approx(small_rate[["mean", "sd"]].to_numpy(), abs=0.01)
