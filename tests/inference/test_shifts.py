"""Phase changes on branches: probabilities, expected counts and stochastic maps."""

import numpy as np
import pytest
from scipy.linalg import expm

from dendropy_qbd import (
    GaussianTraitModel,
    LimitError,
    ModelError,
    QBDTraitModel,
    Regimes,
    datasets,
    models,
    read_tree,
    simulate,
)

from ..support import EDGE_CASE_TREES, VALUES, mark_long, parse_newick

NEWICK = "(((a:0,b:1):1e-4,c:0.7):0.3,((d:1,e:0.2):0,f:0.5):0.6);"
ENGINES = ["exact", 41]
CASES = [
    ("HiddenRates(free)", [0.02, 0.6, 0.7, 2.0], {"levels": "exact"}),
    ("HiddenOptima(3)", [0.1, 1.5, 0.0, 0.5, 1.0, 0.7], {"levels": "exact", "stem": 0.3, "se": 0.05}),
    ("HiddenRegimes", [0.05, 0.4, 3.0, 0.1, 0.9, 0.7], {"levels": "exact", "phases": {"b": 2}}),
    ("HiddenRates(free)", [0.02, 0.6, 0.7, 2.0], {"levels": 41, "stem": 0.3}),
    ("QBD1", [3.0, 2.0, 4.0, 5.0], {"levels": 11}),
]


def get_shifts_in_preorder(result):
    return result.shifts().sort_index()


@pytest.mark.parametrize("levels", ENGINES)
@pytest.mark.parametrize(
    ("name", "params", "exit_rate"), [("HiddenRates", [0.3, 0.3, 0.7], 0.7), ("HiddenOptima(3)", [1, 2, 0, 0, 0, 3], 6)]
)
def test_identical_phases_give_the_prior(name, params, exit_rate, levels):
    shifts = get_shifts_in_preorder(QBDTraitModel(parse_newick(NEWICK), VALUES, name, levels=levels).evaluate(params))
    lengths = np.array([node.edge.length for node in shifts["node"]])
    np.testing.assert_allclose(shifts["probability"], -np.expm1(-exit_rate * lengths), atol=1e-5)
    np.testing.assert_allclose(shifts["expected"], exit_rate * lengths, atol=1e-4)
    np.testing.assert_allclose(shifts["age_top"] - shifts["age_foot"], lengths, atol=1e-12)


def test_a_grid_against_dense_matrices(monkeypatch):
    monkeypatch.setattr("dendropy_qbd.likelihood.grid.engine.switches._CELLS_PER_SEGMENT", 100)
    result = QBDTraitModel(parse_newick("(a:1,b:0.4);"), {"a": 0.1, "b": 0.9}, "HiddenRates", levels=9).evaluate(
        [0.1, 1, 2]
    )
    rates, phase = result.generator.matrix(), np.arange(18) % 2
    a, b = ((np.arange(18) // 2 == level).astype(float) for level in result.grid.level_of([0.1, 0.9]))
    switching = rates * (phase[:, None] != phase)
    outside = expm(0.4 * rates) @ b
    counting = expm(np.block([[rates, switching], [0 * rates, rates]]))[:18, 18:]  # Van Loan's integral.
    likelihood, row = outside @ expm(rates) @ a, get_shifts_in_preorder(result).iloc[0]
    assert row["probability"] == pytest.approx(1 - outside @ expm(rates - switching) @ a / likelihood, abs=1e-7)
    assert row["expected"] == pytest.approx(outside @ counting @ a / likelihood, abs=1e-7)


def test_a_fine_grid_converges_to_the_exact_shifts():
    model, params = models.HiddenRegimes(vary=["sigma2", "alpha", "theta"]), [0.2, 0.6, 0.5, 3.0, 0.1, 0.9, 0.7]
    exact, fine = (
        get_shifts_in_preorder(
            QBDTraitModel(parse_newick(NEWICK), VALUES, model, se=0.1, root="optimum", **grid).evaluate(params)
        )
        for grid in ({"levels": "exact"}, {"levels": 200, "bounds": (-2, 3)})
    )
    np.testing.assert_allclose(exact[["probability", "expected"]], fine[["probability", "expected"]], atol=2e-3)


@pytest.mark.parametrize(("name", "params", "options"), [*mark_long(*CASES[:2]), *CASES[2:]], ids=str)
def test_maps_match_the_posteriors(name, params, options):
    result = QBDTraitModel(parse_newick(NEWICK), VALUES, name, **options).evaluate(params)
    maps, states = result.stochastic_maps(1500, rng=1), result.ancestral_states()
    for index, row in get_shifts_in_preorder(result).iterrows():
        histories = [history.segments(row["node"]) for history in maps]
        counts = np.array([len(segments) - 1 for segments in histories])
        assert (counts > 0).mean() == pytest.approx(row["probability"], abs=0.05)
        assert counts.mean() == pytest.approx(row["expected"], abs=0.005 + 4 * counts.std() / 1500**0.5)
        ends_in_first = np.mean([segments[-1][0] == "1" for segments in histories])
        assert ends_in_first == pytest.approx(states["phase_1"][index], abs=0.05)
        lengths = [sum(length for _, length in segments) for segments in histories]
        np.testing.assert_allclose(lengths, row["node"].edge.length, atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("levels", ENGINES)
def test_maps_have_the_right_phase_part_way_along_a_branch(levels):
    """A node with one child leaves the likelihood unchanged, and gives the posterior at its position."""
    unsplit, split = (
        QBDTraitModel(
            parse_newick(shape), {"a": 0.0, "b": 2.5}, "HiddenOptima", levels=levels, root=0.0, bounds=(-2, 4)
        )
        for shape in ("(a:2,b:2);", "(a:2,(b:0.5):1.5);")
    )
    params = [0.2, 1.0, 0.0, 3.0, 0.8]
    result, is_first_phase = unsplit.evaluate(params), []
    for history in result.stochastic_maps(2000, rng=2):
        names, lengths = zip(*history.segments(result.ancestor("b")["node"]), strict=True)
        is_first_phase.append(names[np.searchsorted(np.cumsum(lengths), 1.5)] == "1")
    assert np.mean(is_first_phase) == pytest.approx(split.evaluate(params).ancestral_states()["phase_1"][2], abs=0.02)


@pytest.mark.parametrize("levels", ["exact", 101])
@pytest.mark.filterwarnings("ignore:.*values fall in just")
def test_a_simulated_shift_ranks_first(mammals, levels):
    regimes = Regimes.from_clades(mammals, {"fast": ("U. maritimus", "P. leo")}, background="slow")
    trait = simulate(mammals, "BMS", {"sigma2_fast": 1.0, "sigma2_slow": 0.005}, regimes=regimes, rng=1).tips
    result = QBDTraitModel(mammals, trait, "HiddenRates(free)", levels=levels).evaluate([0.005, 1.0, 0.002, 1e-5])
    best = result.shifts().iloc[0]
    assert best["node"] is result.ancestor("U. maritimus", "P. leo")["node"]
    assert (best["from"], best["to"], best["probability"] > 0.5) == (1, 2, True)
    assert result.ancestor(best["tip_a"], best["tip_b"])["node"] is best["node"]


def test_a_map_is_seeded_and_can_be_written(two_rate_result, tmp_path):
    first, repeated = (two_rate_result.stochastic_maps(2, rng=3)[1] for _ in range(2))
    assert first.time.equals(repeated.time)
    first.write(tmp_path / "map.simmap")
    np.testing.assert_allclose(Regimes.from_tree(read_tree(tmp_path / "map.simmap")).time, first.time)


def test_a_painted_fit_shifts_where_it_was_painted():
    tree = datasets.load("mammals_painted").tree
    mass, regimes = datasets.load("mammals").traits["body_mass"], Regimes.from_tree(tree)
    result = GaussianTraitModel(tree, mass, "BMS", regimes=regimes).evaluate([1, 1, 1])
    shifts = result.shifts().query("probability > 0")
    assert sorted(zip(shifts["from"], shifts["to"], strict=True)) == [("carnivore", "bear"), ("herbivore", "carnivore")]
    assert result.stochastic_maps(1)[0].time.equals(regimes.time)
    assert result.shifts()[["prior", "bayes_factor"]].isna().all(axis=None)


def test_single_regime_shifts_and_oversized_maps_raise():
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    for model in (GaussianTraitModel(tree, VALUES), QBDTraitModel(tree, VALUES, "BoundedBM")):
        with pytest.raises(ModelError, match="one regime"):
            model.evaluate([1.0]).shifts()
    with pytest.raises(LimitError, match="too many to trace"):
        QBDTraitModel(tree, VALUES, "QBD0").evaluate([1e9]).stochastic_maps(1)


def compute_naive_prior(result, start, stem=0.0):
    """Compute the prior from the dense generator.

    `start` has the `(levels, phases)` probabilities at the stem's start.
    """
    rates, phase = result.generator.matrix(), np.arange(start.size) % start.shape[1]
    staying = rates * (phase[:, None] == phase)
    return [
        1 - (start.ravel() @ expm(rates * (stem + start_depth)) @ expm(staying * node.edge.length)).sum()
        for node in get_shifts_in_preorder(result)["node"]
        for start_depth in [node.distance_from_root() - node.edge.length]
    ]


@pytest.mark.parametrize("levels", ENGINES)
@pytest.mark.parametrize(
    ("name", "params", "options"),
    [
        ("HiddenRates(free)", [0.3, 0.3, 0.1, 3.0], {"root": "ml"}),
        ("HiddenRates(free)+noise", [0.3, 0.3, 0.0, 3.0, 0.1], {"stem": 0.3, "root": "fitzjohn"}),
        ("HiddenOptima(3, free)", [1, 2, 0, 0, 0, 0.1, 0.2, 3, 1, 0.5, 2], {"root": "stationary"}),
        ("HiddenRates", [0.3, 0.3, 1e-12], {}),
    ],
    ids=str,
)
def test_identical_phases_have_a_bayes_factor_of_one(name, params, options, levels):
    shifts = get_shifts_in_preorder(
        QBDTraitModel(parse_newick(NEWICK), VALUES, name, levels=levels, **options).evaluate(params)
    )
    has_length = shifts["age_top"] > shifts["age_foot"]
    np.testing.assert_allclose(shifts["bayes_factor"], np.where(has_length, 1.0, np.nan), rtol=1e-4)
    assert (shifts["prior"] > 0).equals(has_length)


@pytest.mark.parametrize(("name", "params"), [("QBD1", [3.0, 2.0, 4.0, 5.0]), ("HiddenRates(free)", [0.1, 1, 0.2, 3])])
def test_the_prior_against_dense_matrices(name, params):
    result = QBDTraitModel(parse_newick(NEWICK), VALUES, name, levels=5, stem=0.3).evaluate(params)
    start = np.ones_like(result.posterior(0)) / result.posterior(0).size
    shifts = get_shifts_in_preorder(result)
    np.testing.assert_allclose(shifts["prior"], compute_naive_prior(result, start, stem=0.3), atol=1e-7)
    odds = shifts[["probability", "prior"]] / (1 - shifts[["probability", "prior"]])
    np.testing.assert_allclose(shifts["bayes_factor"], odds["probability"] / odds["prior"])


def test_the_prior_starts_from_an_estimated_root_with_its_phases_equally_likely():
    result = QBDTraitModel(parse_newick(NEWICK), VALUES, "QBD1", levels=5, root="ml").evaluate([3.0, 2.0, 4.0, 5.0])
    root = result.posterior(0)
    start = np.broadcast_to(root.mean(axis=1, keepdims=True), root.shape)
    np.testing.assert_allclose(get_shifts_in_preorder(result)["prior"], compute_naive_prior(result, start), atol=1e-7)


@pytest.mark.parametrize("levels", ENGINES)
@pytest.mark.parametrize("name", ["HiddenRates", "HiddenRates(independent)"])
def test_observed_phases_are_evidence_and_no_part_of_the_prior(name, levels):
    tree, phases = parse_newick("((a:0,b:1):1,c:2);"), {"a": "land", "b": "sea", "c": "land"}
    model = QBDTraitModel(tree, {"a": 0.1, "b": 0.5, "c": 0.9}, name, levels=levels, phases=phases)
    shifts = get_shifts_in_preorder(model.evaluate([0.1, 0.3, 0.4, 2.0][: len(model.parameter_names)]))
    np.testing.assert_allclose(shifts["prior"], -np.expm1(-0.4 * np.array([1, 0, 1, 2])), atol=1e-7)
    assert (shifts["bayes_factor"][3] == np.inf) == (name == "HiddenRates")


def test_a_change_that_was_certain_beforehand_has_no_bayes_factor():
    model = QBDTraitModel(parse_newick("(a:50,b:1);"), {"a": 0.1, "b": 0.9}, "HiddenRates", levels="exact")
    assert get_shifts_in_preorder(model.evaluate([0.1, 0.3, 1.0]))["bayes_factor"].isna().tolist() == [True, False]
