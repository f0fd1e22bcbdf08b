"""The likelihood with no grid, against external reference values and naive sums."""

import math
from functools import partial

import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, QBDWarning, models
from dendropy_qbd.likelihood.exact.engine.resolution import FINER

from ....support import (
    EDGE_CASE_TREES,
    VALUES,
    generate_random_newick,
    list_note_kinds,
    load_real_data,
    mark_long,
    parse_newick,
    read_reference,
)
from .naive import compute_cherry_log_density, enumerate_paths, enumerate_two_rate_paths

EXACT = {"levels": "exact"}
EQUAL_PHASE_CASES = {
    "HiddenRates": ("BM", [0.3], [0.3, 0.3, 0.7]),
    "HiddenRates(3, free)": ("BM", [0.3], [0.3, 0.3, 0.3, 0.1, 2, 30, 0.4, 1e-5, 0]),
    "HiddenTrends": ("Trend", [0.3, -0.2], [0.3, -0.2, -0.2, 0.7]),
    "HiddenOptima": ("OU", [0.3, 1.5, 0.4], [0.3, 1.5, 0.4, 0.4, 0.7]),
    "HiddenRegimes": ("OU", [0.3, 1.5, 0.4], [0.3, 0.3, 1.5, 0.4, 0.4, 0.7]),
}


def build_cherry_model(model, lengths, first, second):
    tree = parse_newick(f"(a:{lengths[1]!r},b:{lengths[2]!r});")
    return QBDTraitModel(tree, {"a": first, "b": second}, model, root=0.0, stem=lengths[0], **EXACT)


@pytest.mark.parametrize("row", list(read_reference("exact_likelihoods").itertuples()), ids=lambda row: row.model)
def test_reference_values(row):
    tree, table = load_real_data(row.dataset)
    trait = np.log(table[row.trait]) if row.take_log == "yes" else table[row.trait]
    varying = {"vary": row.vary.split()} if row.vary else {}
    model = getattr(models, row.model)(row.phases, switching=row.switching, **varying)
    root = row.root if row.root == "optimum" else (float(row.root.split()[0]), float(row.root.split()[-1]))
    phases = (table["body_mass"] > 100) + 1 if row.observed else None
    params = {name: float(value) for name, value in (pair.split("=") for pair in row.params.split())}
    value = QBDTraitModel(tree, trait, model, root=root, se=row.se, phases=phases, **EXACT).log_likelihood(params)
    assert value == pytest.approx(row.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("name", EQUAL_PHASE_CASES)
def test_equal_phases_match_gaussian_likelihood(name, shape):
    base_model, base_params, params = EQUAL_PHASE_CASES[name]
    tree = parse_newick(EDGE_CASE_TREES[shape])
    options = [{"root": root} for root in ("optimum", "ml", "uniform", "fitzjohn", 0.3, (2.0, 3.0))]
    options += [{"root": "uniform", "se": 0.1, "stem": 0.4}, {"root": "ml", "node_values": {("a", "d"): 0.5}}]
    options += [{"root": "stationary"}] if base_model == "OU" else []
    for option in options:
        expected = GaussianTraitModel(tree, VALUES, base_model, **option).log_likelihood(base_params)
        value = QBDTraitModel(tree, VALUES, name, **option, **EXACT).log_likelihood(params)
        assert value == pytest.approx(expected, abs=1e-6), option


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "base_model", "base_params", "params"),
    [
        ("HiddenRates", "BM", [0.0265], [0.0265, 0.0265, 0.01]),
        ("HiddenOptima", "OU", [0.0355, 0.02, 3.3], [0.0355, 0.02, 3.3, 3.3, 0.01]),
    ],
)
def test_equal_phases_on_the_fishes(name, base_model, base_params, params):
    tree, table = load_real_data("fishes")
    expected = GaussianTraitModel(tree, table["log_length"], base_model).log_likelihood(base_params)
    value = QBDTraitModel(tree, table["log_length"], name, **EXACT).log_likelihood(params)
    assert value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("ratio", "switch", "lengths", "first", "second"),
    [
        (10, 1.0, (1.0, 0.5, 0.7), 0.3, -0.4),
        (1e4, 1.0, (1.0, 0.5, 0.7), 0.3, 0.305),
        (1e4, 1e-8, (1.0, 1.0, 1.0), 0.004, 1.5),
        *mark_long((1e4, 1e3, (1e-3, 1.0, 1.0), 0.3, -0.4)),
        (10, 1.0, (1.0, 1e-6, 1.0), 0.3, -0.4),
        (10, 1.0, (1.0, 1e-6, 1e-6), 0.3, 0.302),
        (1e4, 1.0, (1e-6, 1.0, 1.0), 0.01, -0.4),
        (10, 1.0, (1.0, 1.0, 1.0), 0.3, 42.0),
        (10, 1e-8, (1.0, 1.0, 1.0), 0.3, 42.0),
        (10, 1e3, (1.0, 1.0, 1.0), 0.3, 27.0),
    ],
)
def test_two_rates_at_the_extremes(ratio, switch, lengths, first, second):
    sigma2 = [1 / ratio, 1.0]
    paths = partial(enumerate_two_rate_paths, switch=switch, sigma2=sigma2, panels=30 if ratio * switch > 1e6 else 12)
    expected = compute_cherry_log_density(paths, 2, lengths, 0.0, first, second)
    value = build_cherry_model("HiddenRates", lengths, first, second).log_likelihood([*sigma2, switch])
    assert value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "params", "sigma2", "alpha", "theta", "trend"),
    [
        ("HiddenTrends", [0.5, -1, 2], [0.5, 0.5], [0, 0], [0, 0], [-1, 2]),
        ("HiddenOptima", [0.5, 1.2, -1, 2], [0.5, 0.5], [1.2, 1.2], [-1, 2], None),
        ("HiddenRegimes", [0.2, 0.9, 1.2, -1, 2], [0.2, 0.9], [1.2, 1.2], [-1, 2], None),
        (models.HiddenRegimes(vary=["alpha"]), [0.5, 0.2, 2, 1], [0.5, 0.5], [0.2, 2], [1, 1], None),
        ("HiddenRates(3)", [0.2, 0.5, 2], [0.2, 0.5, 2], [0, 0, 0], [0, 0, 0], None),
        ("HiddenRegimes(3)", [0.2, 0.9, 0.4, 1.2, -1, 0, 2], [0.2, 0.9, 0.4], [1.2] * 3, [-1, 0, 2], None),
    ],
    ids=str,
)
def test_likelihood_matches_sum_over_switch_times(model, params, sigma2, alpha, theta, trend):
    """Switches are so rare that a fourth on one branch has a probability below 1e-7."""
    count, lengths = len(sigma2), (0.6, 0.5, 0.7)
    switch = 0.05 / (count - 1)
    switching = switch * (1 - np.eye(count))
    dynamics = {"switching": switching, "sigma2": sigma2, "alpha": alpha, "theta": theta, "trend": trend}
    expected = compute_cherry_log_density(partial(enumerate_paths, **dynamics), count, lengths, 0.0, 1.2, -0.4)
    assert build_cherry_model(model, lengths, 1.2, -0.4).log_likelihood([*params, switch]) == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("HiddenRates(3, free)", [0.2, 0.5, 1.0, 1, 0, 0, 2, 3, 0]),
        ("HiddenOptima(3)", [0.5, 1.0, -1, 0.5, 2, 1.5]),
        (models.HiddenRegimes(vary=["sigma2", "alpha", "theta"]), [0.3, 0.8, 0.5, 2.0, -1, 1, 4.0]),
    ],
    ids=str,
)
def test_grids_converge_to_exact_likelihood(model, params):
    """Ranges and the root end on borders of the levels, so a grid's error falls as the square of its width."""
    options = {"se": 0.2, "phases": {"a": 2}, "root": (-1 + 1e-9, 1 - 1e-9)}
    options["node_values"] = {("c", "d"): (1e-9, 1 - 1e-9)}
    tree, values = parse_newick(EDGE_CASE_TREES["fossils"]), VALUES | {"b": (-1 + 1e-9, 0.5 - 1e-9)}
    exact = QBDTraitModel(tree, values, model, **options, **EXACT).evaluate(params)
    coarse, fine = (
        QBDTraitModel(tree, values, model, levels=levels, bounds=(-6, 6), **options).evaluate(params)
        for levels in (120, 240)
    )
    assert abs(fine.log_likelihood - exact.log_likelihood) < abs(coarse.log_likelihood - exact.log_likelihood) / 3
    assert (4 * fine.log_likelihood - coarse.log_likelihood) / 3 == pytest.approx(exact.log_likelihood, abs=1e-4)
    for column, tolerance in {"mean": 2e-3, "sd": 2e-3, "median": 3e-3, "lower": 0.06, "phase_1": 1e-3}.items():
        np.testing.assert_allclose(exact.ancestral_states()[column], fine.ancestral_states()[column], atol=tolerance)


@pytest.mark.parametrize("seed", range(12))
def test_likelihood_is_invariant_to_branch_splitting(seed):
    """A node with one child changes every lattice and mixture below it, and not the likelihood."""
    rng = np.random.default_rng(seed)
    tree = parse_newick(generate_random_newick(rng, 12, zero_probability=0.1))
    values = {f"t{tip}": rng.normal() for tip in range(12)}
    values["t0"] += rng.choice([0, 6])
    name, params = [
        ("HiddenRates", [10 ** rng.uniform(-2, 0), 1.0]),
        ("HiddenTrends", [0.5, *rng.normal(size=2)]),
        ("HiddenOptima", [0.5, 10 ** rng.uniform(-2, 1), *rng.normal(size=2)]),
    ][seed % 3]
    params.append(10 ** rng.uniform(-6, 2.5))
    expected = QBDTraitModel(tree, values, name, **EXACT).log_likelihood(params)
    for node in tree.nodes()[1:]:
        parent, fraction = node.parent_node, 10 ** rng.uniform(-6, 0)
        fraction = rng.choice([fraction, 1 - fraction])
        parent.remove_child(node)
        parent.new_child(edge_length=fraction * node.edge.length).add_child(node)
        node.edge.length *= 1 - fraction
    assert QBDTraitModel(tree, values, name, **EXACT).log_likelihood(params) == pytest.approx(expected, abs=1e-4)


def test_likelihood_is_invariant_to_units():
    tree, values = parse_newick(EDGE_CASE_TREES["fossils"]), VALUES
    expected = QBDTraitModel(tree, values, "HiddenOptima", **EXACT).log_likelihood([0.3, 1.5, 0.1, 0.9, 0.7])
    tree.scale_edges(1e8)
    tiny = {tip: 1e-9 * (value + 1000) for tip, value in values.items()}
    scaled = QBDTraitModel(tree, tiny, "HiddenOptima", **EXACT)
    value = scaled.log_likelihood([0.3e-26, 1.5e-8, 1000.1e-9, 1000.9e-9, 0.7e-8])
    assert value + 4 * math.log(1e-9) == pytest.approx(expected, abs=1e-6)


def test_without_switches_the_tree_is_in_one_phase():
    tree, outlier_values = parse_newick(EDGE_CASE_TREES["fossils"]), VALUES | {"a": 30.0}
    per_phase = [GaussianTraitModel(tree, outlier_values, root=0.5).log_likelihood([rate]) for rate in (0.01, 1.0)]
    model = QBDTraitModel(tree, outlier_values, "HiddenRates", root=0.5, **EXACT)
    assert model.log_likelihood([0.01, 1.0, 0.0]) == pytest.approx(np.logaddexp(*per_phase) - math.log(2), abs=1e-6)
    observed = QBDTraitModel(tree, VALUES, "HiddenRates", phases={"a": 1, "b": 2}, **EXACT)
    assert observed.log_likelihood([0.1, 1.0, 0.0]) == -math.inf


def test_unresolved_likelihood_warns(monkeypatch):
    monkeypatch.setattr("dendropy_qbd.likelihood.exact.solver.FINER", FINER[:2])  # The finest take seconds.
    model = QBDTraitModel(parse_newick("(a:1,b:1);"), {"a": 0.1, "b": 0.45}, "HiddenOptima", **EXACT)
    with pytest.warns(QBDWarning, match="could not resolve"):
        result = model.evaluate([1e-6, 0.01, 0.0, 100.0, 0.01])
    assert "unresolved" in list_note_kinds(result)


def test_dropping_a_distant_root_value_preserves_likelihood(monkeypatch):
    model = QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, "HiddenOptima", se=0.1, **EXACT)
    values = np.array([0.05, 0.01, 0.4, 20.0, 0.5])
    reduced = model._problem._plan_evaluation(values, FINER[0], 1)
    monkeypatch.setattr("dendropy_qbd.likelihood.exact.engine.evaluation._NEGLIGIBLE_LOG_RATIO", np.inf)
    full = model._problem._plan_evaluation(values, FINER[0], 1)
    assert reduced.layout.count.sum() < full.layout.count.sum() / 2
    assert reduced.run() == pytest.approx(full.run(), abs=1e-7)
