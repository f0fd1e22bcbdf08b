"""How often the notes flag a species: on clean data, and with one value ten times too large or too small."""

import argparse
import random
import warnings

import numpy as np
import pandas as pd
from dendropy.simulate import treesim

from dendropy_qbd import GaussianTraitModel, compare

MODELS = ["BM", "BM+noise", "BM+outliers", "OU", "White"]
TRUTHS = {"BM": {"sigma2": 1.0}, "OU": {"sigma2": 2.0, "alpha": 2.0, "theta": 0.0}}
DETECTABLE_SD = 6.0  # Standard deviations of the tip given the others.


def simulate_unit_tree(tips: int, seed: int):
    """Simulate a pure-birth tree of height 1, cut just before the next split."""
    tree = treesim.birth_death_tree(1.0, 0.0, num_extant_tips=tips, rng=random.Random(seed))
    waiting_time = random.Random(-seed).expovariate(tips)
    for leaf in tree.leaf_node_iter():
        leaf.edge.length += waiting_time
    tree.seed_node.edge.length = None
    tree.scale_edges(1 / tree.max_distance_from_root())
    return tree


def simulate_trait(tree, params: dict[str, float], rng: np.random.Generator) -> pd.Series:
    values, alpha = {tree.seed_node: 0.0}, params.get("alpha", 1e-12)
    for node in list(tree.preorder_node_iter())[1:]:
        variance = -params["sigma2"] * np.expm1(-2 * alpha * node.edge.length) / (2 * alpha)
        values[node] = rng.normal(values[node.parent_node] * np.exp(-alpha * node.edge.length), variance**0.5)
    return pd.Series({leaf.taxon.label: values[leaf] for leaf in tree.leaf_node_iter()})


def find_flagged_tips(tree, values: pd.Series) -> set[str]:
    notes = compare(tree, values, MODELS, levels="exact", n_jobs=1).notes
    return {tip for note in notes for tip in note.values.get("tips", ())}


def run_trial(truth: str, tips: int, seed: int) -> dict[str, float]:
    rng, tree = np.random.default_rng(seed), simulate_unit_tree(tips, seed)
    clean = simulate_trait(tree, TRUTHS[truth], rng)
    corrupted, tip = clean.copy(), rng.choice(clean.index)
    corrupted[tip] += rng.choice([-1, 1]) * np.log(10)
    residual = GaussianTraitModel(tree, corrupted, truth).evaluate(TRUTHS[truth]).influence()["residual"][tip]
    flagged = find_flagged_tips(tree, corrupted)
    return {
        "clean: any flagged": bool(find_flagged_tips(tree, clean)),
        "error flagged": tip in flagged,
        "error is detectable": abs(residual) > DETECTABLE_SD,
        "detectable error flagged": tip in flagged if abs(residual) > DETECTABLE_SD else np.nan,
        "another tip flagged": bool(flagged - {tip}),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    sets = parser.parse_args().sets
    warnings.simplefilter("ignore")
    for cell, (truth, tips) in enumerate((truth, tips) for truth in TRUTHS for tips in (50, 200)):
        trials = pd.DataFrame([run_trial(truth, tips, 1000 * (cell + 11) + seed) for seed in range(sets)], dtype=float)
        print(truth, tips, trials.mean().round(3).to_dict(), flush=True)
