"""How often a Gaussian fit ends below a dense scan: `python -m benchmarks.gaussian_optima FIRST_SEED SEEDS [real]`."""

import sys
import time
import warnings
from collections import Counter
from itertools import product

import dendropy
import pandas as pd

import dendropy_qbd as qbd
from tests.optimize.dense_scan import SHAPES, find_dense_maximum, simulate_skewed_case

from .common import load_dataset

MODELS = [name + noise for name in SHAPES for noise in ("", "+noise")]
UNTRANSFORMED_PAIRS = {
    "aliens": [("home_range", "gestation"), ("mass", "gestation"), ("gestation", "mass")],
    "mammals": [("home_range", "body_mass"), ("body_mass", "home_range")],
    "shorebirds": [("egg_mass", "female_mass"), ("male_mass", "clutch")],
    "frogs": [("mass", "length")],
}
TOLERANCE = 0.01


def simulate_cases(first_seed, seed_count):
    for seed in range(first_seed, first_seed + seed_count):
        text, names, columns = simulate_skewed_case(seed)
        yield (
            seed,
            dendropy.Tree.get(data=text, schema="newick", rooting="default-rooted"),
            pd.DataFrame(columns, names),
        )


def load_real_cases():
    for name, pairs in UNTRANSFORMED_PAIRS.items():
        if (loaded := load_dataset(name)) is None:
            continue
        tree, table = loaded
        for y, x in pairs:
            yield f"{name}.{y}", tree, pd.DataFrame({"y": table[y], "x": table[x]}).dropna()


def fit_case(tree, table, model, predictors, errors):
    se = None if errors is None else dict(zip(table.index, errors, strict=True))
    if predictors:
        return qbd.regress(tree, "y ~ x", table, model, se=se, progress=False).log_likelihood
    return qbd.GaussianTraitModel(tree, table["y"], model, se=se).fit(progress=False).log_likelihood


def main(cases):
    warnings.simplefilter("ignore")
    fit_count, shortfall_counts, seconds = 0, Counter(), 0.0
    for case_name, tree, table in cases:
        error_options = [None, table["se"].to_numpy()] if "se" in table else [None]
        for model, predictors, errors in product(MODELS, [(), ("x",)], error_options):
            start = time.process_time()
            value = fit_case(tree, table, model, predictors, errors)
            seconds += time.process_time() - start
            fit_count += 1
            if (difference := find_dense_maximum(tree, table, model, predictors, errors) - value) > TOLERANCE:
                shortfall_counts[model] += 1
                print(
                    case_name, model, predictors, "known errors" * (errors is not None), f"{difference:.2f}", flush=True
                )
    print(f"{shortfall_counts.total()} of {fit_count} fits are below the dense scan: {dict(shortfall_counts)}.")
    print(f"Fitting took {seconds:.1f} s.")


if __name__ == "__main__":
    main(load_real_cases() if "real" in sys.argv else simulate_cases(int(sys.argv[1]), int(sys.argv[2])))
