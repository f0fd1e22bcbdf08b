import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.special import logsumexp

from dendropy_qbd import ModelError, QBDTraitModel, TreeError, datasets, models

from ...support import EDGE_CASE_TREES, LOG_MASS, VALUES, generate_random_model, generate_random_newick, parse_newick
from ..naive import (
    compute_naive_joint,
    compute_naive_root_message,
    compute_naive_weights,
    compute_tip_weights,
    iter_level_patterns,
)


def generate_case(seed):
    """Return a result on a small tree with every kind of observation, and the joint table by enumeration."""
    rng = np.random.default_rng(seed)
    tree, model = (
        parse_newick(generate_random_newick(rng, 4, zero_probability=0.3)),
        generate_random_model(rng, 3, 2, by_level=bool(seed % 2)),
    )
    tips, internal_node = tree.leaf_nodes(), tree.internal_nodes()[-1]
    values = {tips[0]: rng.random(), tips[1]: rng.random(), tips[2]: tuple(np.sort(rng.random(2)))}
    errors, phases, at_node = {tips[0]: 0.0, tips[1]: 0.2}, {tips[1]: [2], tips[3]: [1]}, {internal_node: (0.4, 0.9)}
    prior = rng.dirichlet(np.ones(6))
    result = QBDTraitModel(
        tree,
        values,
        model,
        levels=3,
        bounds=(0, 1),
        se=errors,
        phases=phases,
        node_values=at_node,
        root=prior.reshape(3, 2),
    ).evaluate(rng.uniform(0.2, 3, 2))
    weights = {
        node: compute_naive_weights(
            result.grid, 2, (values | at_node).get(node), errors.get(node, 0.0), phases.get(node)
        )
        for node in tree
    }
    return result, compute_naive_joint(tree, result.generator.matrix(), weights, prior)


@pytest.mark.parametrize("seed", range(12))
def test_likelihood_and_posteriors_equal_enumeration(seed):
    result, joint = generate_case(seed)
    assert result.log_probability == pytest.approx(math.log(joint.sum()), abs=1e-11)
    assert result.log_likelihood == pytest.approx(result.log_probability - 2 * math.log(1 / 3))
    for node in range(joint.ndim):
        marginal = joint.sum(axis=tuple(axis for axis in range(joint.ndim) if axis != node)) / joint.sum()
        assert_allclose(result.posterior(node).ravel(), marginal, atol=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_joint_draws_follow_the_enumerated_pairs(seed):
    result, joint = generate_case(seed)
    values, phases = result.draw_states(20_000, rng=seed)
    states = result.grid.level_of(values) * 2 + phases.to_numpy() - 1
    for node in range(1, joint.ndim):
        pair = joint.sum(axis=tuple(axis for axis in range(joint.ndim) if axis not in (node - 1, node)))
        frequencies = np.bincount(states[node - 1] * 6 + states[node], minlength=36) / 20_000
        assert_allclose(frequencies, pair.ravel() / joint.sum(), atol=0.015)


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("rate", [1e-9, 1e-3, 1.0, 300.0, 1e5, 1e9])
def test_every_range_of_rates_equals_naive_pruning(shape, rate):
    tree, model = parse_newick(EDGE_CASE_TREES[shape]), generate_random_model(np.random.default_rng(1), 9, 2)
    result = QBDTraitModel(tree, VALUES, model, levels=9, bounds=(0, 1)).evaluate([rate, 0.5])
    log_root = compute_naive_root_message(
        tree, result.generator.matrix(), compute_tip_weights(tree, result.grid, 2, VALUES)
    )
    assert result.log_probability == pytest.approx(logsumexp(log_root) - math.log(18), abs=1e-9)
    assert_allclose(result.posterior(0).ravel(), np.exp(log_root - logsumexp(log_root)), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("BoundedBM", [1e-20]),  # The tips' messages span more than floating point can hold.
        ("Trend", [1e-4, 3e3]),  # So do they here, at a high rate.
        ("BoundedOU", [0.1, 500, 0.5]),
        ("HiddenRates", [1e-20, 1e4, 1e-200]),
    ],
)
def test_probabilities_beyond_floating_point_are_exact(model, params):
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    result = QBDTraitModel(tree, VALUES, model, levels=27, bounds=(0, 1), phases={"a": 1, "c": 1}).evaluate(params)
    weights = {
        tip: compute_naive_weights(result.grid, result.generator.phases, value, allowed=[1] if label in "ac" else None)
        for tip, (label, value) in zip(tree.leaf_nodes(), VALUES.items(), strict=True)
    }
    log_root = compute_naive_root_message(tree, result.generator.matrix(), weights)
    assert log_root.min() < -710
    assert result.log_probability == pytest.approx(logsumexp(log_root) - math.log(len(log_root)), rel=1e-10)
    assert_allclose(result.posterior(0).ravel(), np.exp(log_root - logsumexp(log_root)), atol=1e-8)


@pytest.mark.parametrize("levels", [2, 50, 51, 102, 103])
def test_levels_either_side_of_the_vector_width(levels):
    tree = parse_newick("(a:1,c:0.5);")
    result = QBDTraitModel(tree, {"a": 0.1, "c": 0.9}, "Trend", levels=levels, bounds=(0, 1)).evaluate([0.05, 0.2])
    joint = compute_naive_joint(
        tree, result.generator.matrix(), compute_tip_weights(tree, result.grid, 1, VALUES), np.ones(levels)
    )
    assert result.log_probability == pytest.approx(math.log(joint.sum() / levels), abs=1e-9)


@pytest.mark.parametrize("stem", [0.0, 0.7])
@pytest.mark.parametrize("root", ["uniform", "stationary", "fitzjohn", "ml", 0.5, (0.3, 0.7)], ids=str)
def test_root_options(root, stem):
    tree, model = parse_newick(EDGE_CASE_TREES["fossils"]), generate_random_model(np.random.default_rng(2), 5, 2)
    result = QBDTraitModel(tree, VALUES, model, levels=5, bounds=(0, 1), root=root, stem=stem).evaluate([1, 2])
    q = result.generator.matrix()
    root_likelihoods = np.exp(
        compute_naive_root_message(tree, q, compute_tip_weights(tree, result.grid, 2, VALUES), stem)
    )
    stationary, by_level = null_space(q.T)[:, 0], root_likelihoods.reshape(5, 2).mean(axis=1)
    expected = {
        "uniform": root_likelihoods.mean(),
        "stationary": root_likelihoods @ stationary / stationary.sum(),
        "fitzjohn": root_likelihoods @ root_likelihoods / root_likelihoods.sum(),
        "ml": by_level.max(),
        0.5: by_level[2],
        (0.3, 0.7): by_level[1:4].mean(),
    }
    assert result.log_probability == pytest.approx(math.log(expected[root]), abs=1e-11)
    assert result.k == 2 + (root == "ml")


def test_all_tip_patterns_sum_to_one():
    tree, model = parse_newick(EDGE_CASE_TREES["polytomy"]), generate_random_model(np.random.default_rng(3), 3, 2)
    grid = QBDTraitModel(tree, VALUES, model, levels=3, bounds=(0, 1)).grid
    models_ = (
        QBDTraitModel(tree, pattern, model, levels=3, bounds=(0, 1)) for pattern in iter_level_patterns("abcd", grid)
    )
    assert sum(math.exp(pattern_model.log_probability([1.3, 0.4])) for pattern_model in models_) == pytest.approx(
        1, abs=1e-12
    )


def test_order_of_children_changes_nothing(mammals):
    before = QBDTraitModel(mammals, "body_mass", "QBD4", **LOG_MASS).log_probability([0.9, 0.7, 2, 1, 0.5, 1, 2])
    for node in mammals.internal_nodes():
        node.set_child_nodes(node.child_nodes()[::-1])
    after = QBDTraitModel(mammals, "body_mass", "QBD4", **LOG_MASS).log_probability([0.9, 0.7, 2, 1, 0.5, 1, 2])
    assert after == pytest.approx(before, abs=1e-10)


def test_a_wide_polytomy_does_not_underflow():
    values = {f"t{number}": number % 2 * 0.9 for number in range(2000)}
    tree = parse_newick("(" + ",".join(f"{label}:1" for label in values) + ");")
    result = QBDTraitModel(tree, values, "BoundedBM", levels=21, bounds=(0, 1)).evaluate([0.002])
    pair = parse_newick("(t0:1,t1:1);")
    log_root = 1000 * compute_naive_root_message(
        pair, result.generator.matrix(), compute_tip_weights(pair, result.grid, 1, values)
    )
    assert result.log_probability == pytest.approx(logsumexp(log_root) - math.log(21), rel=1e-11)


def test_very_short_branches():
    # From non-negative arithmetic in extended range.
    model = QBDTraitModel(parse_newick("((a:1e-6,b:1e-6):1,c:1);"), {"a": 0, "b": 1, "c": 0.5}, bounds=(0, 1))
    assert model.log_probability([10]) == pytest.approx(-1553.342818, abs=1e-6)


def test_bounded_bm_equals_phytools(mammals):
    # phytools 2.6-3, bounded_bm with limits (0, 9), 101 levels and a flat root.
    fit = QBDTraitModel(mammals, "body_mass", "BoundedBM", **LOG_MASS).fit()
    assert fit.log_likelihood == pytest.approx(-76.15811985, abs=1e-6)
    assert fit.params["sigma2"] == pytest.approx(0.0850732, rel=1e-4)
    assert fit.ancestral_states(transformed=True)["mean"][0] == pytest.approx(4.60913, abs=1e-4)


def test_impossible_data_have_no_posterior():
    model = QBDTraitModel(parse_newick(EDGE_CASE_TREES["balanced"]), VALUES)
    assert model.log_probability([0.0]) == -math.inf
    assert "-inf" in model.evaluate([0.0]).summary()
    with pytest.raises(ModelError, match="impossible"):
        model.evaluate([0.0]).ancestral_states()


@pytest.mark.parametrize("name", ["synthetic1", "synthetic2", "mammals"])
def test_time_slices_equal_pruning(name):
    tree, traits = datasets.load(name)
    model = QBDTraitModel(tree, traits.iloc[:, 0], "QBD3", transform="log", stem=0.5)
    params = [2, 1, 4, 3, 2, 1, 6, 5]
    assert model.log_probability(params, algorithm="slices") == pytest.approx(model.log_probability(params), abs=1e-9)


def test_time_slices_refuse_a_fossil_by_name():
    with pytest.raises(TreeError, match=r"ultrametric.*'c'"):
        QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES).log_probability([1], algorithm="slices")


def test_root_surfaces_average_to_the_likelihood(two_rate_result):
    for conditioning in ("level_phase", "trait_phase", "trait"):
        likelihoods = two_rate_result.root_likelihoods(conditioning).to_numpy()
        assert math.log(likelihoods.mean()) == pytest.approx(two_rate_result.log_probability, abs=1e-9)


def test_tip_likelihoods_are_transition_probabilities():
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    result = QBDTraitModel(tree, VALUES, models.QBD0(tied=False), levels=7, bounds=(0, 1), se=0.1).evaluate([2, 5])
    for tip, weight in compute_tip_weights(tree, result.grid, 2, VALUES, se=0.1).items():
        single_tip = parse_newick("a;")
        log_root = compute_naive_root_message(
            single_tip, result.generator.matrix(), {single_tip.seed_node: weight}, stem=tip.edge.length
        )
        assert_allclose(
            result.tip_likelihoods()[tip.taxon.label], np.exp(log_root).reshape(7, 2).mean(axis=1), rtol=1e-9
        )
