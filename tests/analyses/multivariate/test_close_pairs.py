"""Pairs of species at near-zero distance."""

import numpy as np
import pytest

from dendropy_qbd import multivariate

from ...support import mark_long
from .test_multivariate import TREE, simulate_traits


def shorten_sister_branches(pair_count):
    """Return a copy of TREE in which `pair_count` pairs of sister tips have branches of 1e-6, and those pairs."""
    tree = TREE.clone(1)
    parents = [node for node in tree.internal_nodes() if all(child.is_leaf() for child in node.child_nodes())]
    for parent in parents[:pair_count]:
        parent.edge.length += parent.child_nodes()[0].edge.length
        for child in parent.child_nodes():
            child.edge.length = 1e-6
    return tree, {
        frozenset(child.taxon.label.replace("_", " ") for child in parent.child_nodes())
        for parent in parents[:pair_count]
    }


def get_reported_pairs(fit):
    values = [note.values for note in fit.notes if note.kind == "close_pairs"]
    return {frozenset(pair) for entry in values for pair in zip(entry["tips"], entry["relatives"], strict=True)}


@pytest.mark.parametrize("pair_count", [0, 1, 8])
@pytest.mark.parametrize("variant", ["complete", "gaps", "predictor"])
def test_note_names_every_close_pair(pair_count, variant):
    tree, expected = shorten_sister_branches(pair_count)
    traits = simulate_traits(0).mask(np.eye(49, 3, dtype=bool) & (variant == "gaps"))
    fit = multivariate(tree, traits, "BM", on="c" if variant == "predictor" else None)
    assert get_reported_pairs(fit) == expected


@pytest.mark.parametrize("model", ["OU", "EB", *mark_long("HiddenRates")])
def test_note_applies_to_other_models_without_noise(model):
    tree, expected = shorten_sister_branches(1)
    assert get_reported_pairs(multivariate(tree, simulate_traits(0), model)) == expected


def test_known_errors_explain_close_pair():
    tree, _ = shorten_sister_branches(1)
    assert get_reported_pairs(multivariate(tree, simulate_traits(0), "BM", se=0.1)) == set()


def test_default_comparison_recovers_correlations():
    tree, _ = shorten_sister_branches(1)
    fit = multivariate(tree, simulate_traits(0), n_jobs=1)
    expected = multivariate(TREE, simulate_traits(0), "BM").correlations["estimate"]
    np.testing.assert_allclose(fit.correlations["estimate"], expected, atol=0.15)
