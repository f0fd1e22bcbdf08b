"""Starts that are read from the data."""

import numpy as np
import pytest

from dendropy_qbd import QBDTraitModel, models
from dendropy_qbd.models.parameter import validate_value

from ..support import EDGE_CASE_TREES, VALUES, generate_random_newick, parse_newick

HIDDEN_MODELS = [
    models.HiddenRates(3, switching="free"),
    models.HiddenOptima(),
    models.HiddenTrends(),
    models.HiddenRegimes(vary=["sigma2", "alpha", "theta"]),
]


def compute_guesses(tree, values, model, **options):
    return QBDTraitModel(tree, values, model, **{"levels": 101} | options)._problem.generate_guesses()


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("values", [VALUES, {"a": 1, "b": 1, "c": 1, "d": 2}], ids=["spread", "tied"])
def test_every_guess_is_complete_and_valid(shape, values):
    for model in HIDDEN_MODELS:
        model_guesses = compute_guesses(parse_newick(EDGE_CASE_TREES[shape]), values, model)
        assert model_guesses
        for _, params in model_guesses:
            assert list(params.values()) == [
                validate_value(parameter, params[parameter.name]) for parameter in model.parameters
            ]


@pytest.mark.parametrize("levels", [101, "exact"])
def test_a_shifted_clade_gives_its_two_means(levels):
    rng = np.random.default_rng(0)
    tree = parse_newick(generate_random_newick(rng, 40))
    clade = next(node for node in tree if 6 <= len(node.leaf_nodes()) <= 15).leaf_nodes()
    values = {tip.taxon.label: rng.normal(5.0 if tip in clade else 1.0, 0.3) for tip in tree.leaf_node_iter()}
    _, params = [
        g for g in compute_guesses(tree, values, "HiddenOptima", levels=levels) if g[0] == "clade 1, strong attraction"
    ][-1]
    assert sorted([params["theta_1"], params["theta_2"]]) == pytest.approx([1, 5], abs=0.3)
