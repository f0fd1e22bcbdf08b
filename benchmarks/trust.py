"""How often the verdict of the default exact comparison selects the true model, or a more complex one.

`python -m benchmarks.trust [SETS] [--tips 50 200] [--file build/trust.jsonl]` adds a line to the file for each set, and
skips the sets that are there, so it can be stopped and resumed. With 0 sets it only prints the table of the file.
Each set has a new pure-birth tree, scaled to a height of 1, and its own seed.
"""

import math
import time
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd import QBDWarning, Regimes, compare, simulate
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.models import hypotheses
from dendropy_qbd.models.hypotheses import Complexity, Hypothesis

from .common import print_table, simulate_yule_tree
from .studies import build_study_parser, collect_records

PUBLISHED_SEED = 2000  # The verdict was designed on lower seeds.
NOISE_FRACTION = ROUNDING_FRACTION = 0.25  # Of the standard deviation of the tips' true values.
PAINTED_FRACTION = 0.3  # Of the tips.
DECIMAL_ERROR = math.log(10)  # A decimal point that was misplaced before logarithms were taken.
DETECTABLE_SD = 6  # Standard deviations of a tip's value, given all the others, under the true model.
SLOW_SECONDS = 10
OUTLIER_NOTE_KINDS = ("out_of_line", "rests_on_few")


class Truth(NamedTuple):
    model: str
    params: dict[str, float]
    hypothesis: Hypothesis
    noisy: bool = False
    rounded: bool = False
    painted: bool = False
    outlier_count: int = 0


BM = Truth("BM", {"sigma2": 1.0}, hypotheses.DIFFUSION)
OU = Truth("OU", {"sigma2": 1.0, "alpha": 3.0, "theta": 0.0}, hypotheses.SINGLE_OPTIMUM)
CORRUPTED_BM = BM._replace(hypothesis=hypotheses.OUTLYING_DIFFUSION)
RATES = {"sigma2_1": 0.2, "sigma2_2": 2.0, "switch": 1.0}
OPTIMA = {"sigma2": 1.0, "alpha": 4.0, "theta_1": -1.5, "theta_2": 1.5, "switch": 0.5}
TRUTHS = {
    "BM": BM,
    "BM+noise": BM._replace(hypothesis=hypotheses.NOISY_DIFFUSION, noisy=True),
    "OU": OU,
    "HiddenRates": Truth("HiddenRates", RATES, hypotheses.HIDDEN_REGIMES),
    "HiddenOptima": Truth("HiddenOptima", OPTIMA, hypotheses.HIDDEN_REGIMES),
    "rounded BM": BM._replace(hypothesis=hypotheses.NOISY_DIFFUSION, rounded=True),
    "BM, a clade painted": BM._replace(painted=True),
    "Jumps": Truth("Jumps", {"sigma2": 0.2, "jump_rate": 1.0, "jump_sd": math.sqrt(0.8)}, hypotheses.JUMPS),
    "BM, 1 wrong": CORRUPTED_BM._replace(outlier_count=1),
    "BM, 2 wrong": CORRUPTED_BM._replace(outlier_count=2),
    "OU, 1 wrong": OU._replace(outlier_count=1),
    "OU, 2 wrong": OU._replace(outlier_count=2),
    "BM, 1 wrong, a clade painted": CORRUPTED_BM._replace(outlier_count=1, painted=True),
    "OU, 2 wrong, a clade painted": OU._replace(outlier_count=2, painted=True),
}


def paint_clade(tree):
    clade = min(tree.internal_nodes()[1:], key=lambda node: abs(len(node.leaf_nodes()) - PAINTED_FRACTION * len(tree)))
    tips = tuple(tip.taxon.label for tip in clade.leaf_nodes())
    return Regimes.from_clades(tree, {"clade": tips}, background="rest")


def simulate_data(name, tips, seed):
    """Return the tree, the trait, any regimes, and the tips whose values are corrupted."""
    truth, rng = TRUTHS[name], np.random.default_rng([list(TRUTHS).index(name), tips, seed])
    tree = simulate_yule_tree(tips, rng)
    tree.scale_edges(1 / tree.max_distance_from_root())
    trait = simulate(tree, truth.model, truth.params, levels="exact", rng=rng).tips
    if truth.noisy:
        trait += rng.normal(0.0, NOISE_FRACTION * trait.std(), len(trait))
    if truth.rounded:
        step = ROUNDING_FRACTION * trait.std()
        trait = step * (trait / step).round()
    corrupted = rng.choice(trait.index, truth.outlier_count, replace=False).tolist()
    trait[corrupted] += rng.choice([-DECIMAL_ERROR, DECIMAL_ERROR], len(corrupted))
    return tree, trait, paint_clade(tree) if truth.painted else None, corrupted


def find_detectable_errors(tree, truth, corrupted):
    """Find the detectable errors by the dense covariance of BM or OU, independently of the code under test."""
    if not corrupted:
        return []
    taxa, matrix = [tip.taxon for tip in tree.leaf_nodes()], tree.phylogenetic_distance_matrix()
    distances = np.array([[matrix.patristic_distance(one, other) for other in taxa] for one in taxa])
    shared, alpha = 1 - distances / 2, truth.params.get("alpha")
    covariance = -np.exp(-alpha * distances) * np.expm1(-2 * alpha * shared) / (2 * alpha) if alpha else shared
    z_scores = DECIMAL_ERROR * np.sqrt(np.diag(np.linalg.inv(truth.params["sigma2"] * covariance)))
    return [
        taxon.label
        for taxon, z_score in zip(taxa, z_scores, strict=True)
        if taxon.label in corrupted and z_score >= DETECTABLE_SD
    ]


def create_record(name, tips, seed):
    tree, trait, regimes, corrupted = simulate_data(name, tips, seed)
    start_time = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QBDWarning)
        comparison = compare(tree, trait, levels="exact", regimes=regimes, n_jobs=1, progress=False)
    seconds, reported = time.process_time() - start_time, get_fit(comparison[comparison.verdict.model])
    notes = [note for note in comparison.notes if note.kind in OUTLIER_NOTE_KINDS]
    selected = reported.hypothesis
    return {
        "model": comparison.verdict.model,
        "hypothesis": selected.description,
        "complexity": selected.complexity.name,
        "flagged tips": sorted({tip for note in notes for tip in note.values["tips"]}),
        "corrupted": corrupted,
        "detectable": find_detectable_errors(tree, TRUTHS[name], corrupted),
        "seconds": round(seconds, 2),
    }


def score_record(record):
    """Score one record. Rounding counts as noise, and simpler diffusion as correct for noisy or corrupted data."""
    true_hypothesis, selected = TRUTHS[record["truth"]].hypothesis, Complexity[record["complexity"]]
    is_diffusion = true_hypothesis.complexity <= Complexity.OUTLIERS and selected <= true_hypothesis.complexity
    species = set(record["flagged tips"])
    return {
        "truth": record["truth"],
        "tips": record["tips"],
        "sets": 1,
        "more complex": selected > true_hypothesis.complexity,
        "correct": record["hypothesis"] == true_hypothesis.description or is_diffusion,
        "jumps": selected == Complexity.JUMPS,
        "regimes": selected > Complexity.JUMPS,
        "detectable errors": len(record["detectable"]),
        "flagged errors": len(species.intersection(record["detectable"])),
        "flags a clean tip": bool(species.difference(record["corrupted"])),
        f"over {SLOW_SECONDS} s": record["seconds"] > SLOW_SECONDS,
        "CPU seconds": record["seconds"],
    }


def main():
    parser = build_study_parser(__doc__, "trust", 100, TRUTHS, PUBLISHED_SEED)
    parser.add_argument("--tips", type=int, nargs="+", default=[50, 200])
    arguments = parser.parse_args()
    if records := collect_records(create_record, list(product(arguments.truths, arguments.tips)), arguments):
        print_table(
            "The verdict", pd.DataFrame(map(score_record, records)).groupby(["truth", "tips"], as_index=False).sum()
        )


if __name__ == "__main__":
    main()
