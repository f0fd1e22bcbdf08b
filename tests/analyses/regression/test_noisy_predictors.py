import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import datasets, regress, simulate

from ...support import filter_notes


@pytest.fixture(scope="module")
def tree():
    return datasets.load("turtles").tree


def simulate_table(tree, seed, alpha=0.0):
    rng, height = np.random.default_rng(seed), tree.max_distance_from_root()
    model, params = ("OU", {"alpha": alpha / height, "theta": 0.0}) if alpha else ("BM", {})
    x = simulate(tree, model, params | {"sigma2": 1 / height}, root=0.0, rng=rng).tips
    residual, unrelated = (simulate(tree, "BM", {"sigma2": 0.1 / height}, root=0.0, rng=rng).tips for _ in range(2))
    return pd.DataFrame({"x": x, "seen": x + rng.normal(0, 0.15, len(x)), "y": 0.75 * x + residual, "z": unrelated})


def collect_noise_notes(tree, formula, table):
    return filter_notes(regress(tree, formula, table, "BM"), "noisy_predictor")


@pytest.mark.parametrize("alpha", [0.0, 5.0, 200.0])
def test_an_exact_predictor_gets_no_note(tree, alpha):
    assert not any(collect_noise_notes(tree, "y ~ x", simulate_table(tree, seed, alpha)) for seed in range(3))


def test_note_estimates_noise_and_attenuation(tree):
    table = simulate_table(tree, 0)
    (note,) = collect_noise_notes(tree, "y ~ z + seen", table)
    slope = regress(tree, "y ~ z + seen", table, "BM").coefficients["estimate"]["seen"]
    assert note.values["se"] == pytest.approx(0.15, rel=0.3)
    assert note.values["share"] == pytest.approx(1 - slope / 0.75, abs=0.1)
    assert (note.values["response"], note.values["predictor"]) == ("y", "seen")


def test_attenuation_is_scale_invariant(tree):
    table = simulate_table(tree, 0)
    (note,), (scaled,) = (
        collect_noise_notes(tree, "y ~ seen", table.assign(seen=unit * table["seen"])) for unit in (1, 1e6)
    )
    assert scaled.values["share"] == pytest.approx(note.values["share"], rel=1e-4)
