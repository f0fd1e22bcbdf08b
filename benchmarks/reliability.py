"""How often a default fit reaches the best known value: `python -m benchmarks.reliability [SEEDS [WORD ...]]`.

Only the cases whose names contain all the words are run. The best known value is the highest that any seed reaches,
or a search with many starts, or a local optimization from the true parameters.
"""

import sys
import time
import warnings
import zlib
from itertools import product

import numpy as np

from dendropy_qbd import QBDTraitModel, QBDWarning, simulate

from .common import load_dataset, print_table, simulate_yule_tree

TOLERANCE = 0.05  # Log units.
REFERENCE_START_COUNT = 48
REAL = (
    ("mammals", "body_mass", "log"),
    ("mammals", "home_range", "log"),
    ("ammonites", "log_diameter", None),
    ("ammonites", "suture_complexity", None),
    ("fossil_mammals", "log_mass", None),
)
TRUTHS = {
    "HiddenOptima": {"sigma2": 1.0, "alpha": 1.0, "theta_1": -1.0, "theta_2": 1.5, "switch": 0.15},
    "HiddenRates": {"sigma2_1": 0.2, "sigma2_2": 2.0, "switch": 0.2},
    "HiddenTrends": {"sigma2": 0.5, "trend_1": -0.6, "trend_2": 0.6, "switch": 0.3},
    "BoundedBM": {"sigma2": 1.0},
}
SIMULATED_TIPS = (60, 150)
FITTED = (*product(("HiddenOptima", "HiddenRates", "HiddenTrends"), (101, "exact")), ("QBD4", 101))


def generate_datasets():
    """Yield the name, the tree, the values and the true model of each data set."""
    for name, trait, transform in REAL:
        if data := load_dataset(name):
            tree, table = data
            tips = {tip.taxon.label.replace(" ", "_") for tip in tree.leaf_node_iter()}
            values = table.loc[table.index.str.replace(" ", "_").isin(tips), trait]
            yield f"{name}.{trait}", tree, np.log(values) if transform else values, None
    for truth, tips in product(TRUTHS, SIMULATED_TIPS):
        rng = np.random.default_rng([zlib.crc32(truth.encode()), tips])
        tree = simulate_yule_tree(tips, rng)
        history = simulate(tree, truth, TRUTHS[truth], bounds=(-12, 12), levels=401, root=0.0, rng=rng)
        yield f"from{truth.removeprefix('Hidden')}.{tips}", tree, history.tips, truth


def select_cases(keywords):
    for (data, tree, values, truth), (model, levels) in product(generate_datasets(), FITTED):
        name = f"{model} {'exact' if levels == 'exact' else 'grid'} {data}"
        if all(keyword in name for keyword in keywords):
            yield name, QBDTraitModel(tree, values, model, levels=levels), TRUTHS[truth] if truth == model else None


def measure_reliability(seed_count=5, keywords=()):
    rows = []
    for name, model, truth in select_cases(keywords):
        best = model.fit(starts=REFERENCE_START_COUNT, start=truth, rng=seed_count, n_jobs=1).log_likelihood
        start_time = time.process_time()
        log_likelihoods = np.array([model.fit(rng=seed, n_jobs=1).log_likelihood for seed in range(seed_count)])
        elapsed = (time.process_time() - start_time) / seed_count
        best = max(best, log_likelihoods.max())
        fraction, worst = np.mean(log_likelihoods > best - TOLERANCE), best - log_likelihoods.min()
        rows.append(
            {
                "case": name,
                "best known": best,
                "success rate": fraction,
                "worst shortfall": worst,
                "CPU seconds": elapsed,
            }
        )
    overall = np.mean([row["success rate"] for row in rows])
    print_table(f"Of {seed_count} seeds, {overall:.1%} end within {TOLERANCE} of the best known value", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", QBDWarning)
    measure_reliability(int(sys.argv[1]) if len(sys.argv) > 1 else 5, sys.argv[2:])
