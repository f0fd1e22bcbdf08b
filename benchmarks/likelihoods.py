"""One likelihood and its gradient, against the baselines."""

import numpy as np
import pandas as pd
from scipy.stats import gmean

from dendropy_qbd import QBDTraitModel, datasets

from . import baselines
from .common import PAPER, load_dataset, measure_seconds, measure_uncached, print_table, restrict_to_one_thread

MAMMAL_ROWS = PAPER[PAPER["dataset"] == "mammals"]
FIVE_PHASES = np.array([2.0, 1, 4, 3, 2, 1, 6, 5])


def load_mammal_cases(rows):
    tree = datasets.load("mammals").tree
    for row in rows.itertuples():
        model = QBDTraitModel(tree, row.trait, row.model, bounds=(row.lower, row.upper))
        yield row, model, [float(value) for value in row.params.split()]


def compare_with_phytools():
    """Time only the first case of each model, because phytools takes minutes for one likelihood."""
    rows = []
    for row, model, params in load_mammal_cases(MAMMAL_ROWS.groupby("model").head(1)):
        with restrict_to_one_thread():
            package_seconds = measure_uncached(model.log_probability, params)
        baseline_seconds, value = baselines.measure_phytools(model.evaluate(params))
        rows.append(
            {
                "model": row.model,
                "fitMk s": baseline_seconds,
                "fitMk/ours": baseline_seconds / package_seconds,
                "fitMk error": f"{value - row.exact:.1e}",
            }
        )
    print_table("One likelihood against phytools", rows)


def measure_likelihood():
    rows = []
    for row, model, params in load_mammal_cases(MAMMAL_ROWS):
        result = model.evaluate(params)
        with restrict_to_one_thread():
            package_seconds = measure_uncached(model.log_probability, params)
            gradient_seconds = measure_uncached(model.gradient, params)
            dense_seconds, dense_value = measure_seconds(baselines.build_dense_baseline(result))
            sparse_seconds, _ = measure_seconds(baselines.build_sparse_baseline(result))
        rows.append(
            {
                "trait": row.trait,
                "model": row.model,
                "ms": 1e3 * package_seconds,
                "gradient/ours": gradient_seconds / package_seconds,
                "expm/ours": dense_seconds / package_seconds,
                "expm_multiply/ours": sparse_seconds / package_seconds,
                "our error": f"{result.log_probability - row.exact:.0e}",
                "expm error": f"{dense_value - row.exact:.1e}",
            }
        )
    print_table("One likelihood on the paper's mammal cases, one thread", rows)
    ratios = pd.DataFrame(rows).filter(like="/ours")
    summary = {"min": ratios.min(), "geometric mean": ratios.apply(lambda c: gmean(c.dropna())), "max": ratios.max()}
    print_table("Over those cases", [{"": name, **values} for name, values in summary.items()])


def compare_with_baselines(case_name, model, params, *baseline_names):
    """Time the named baselines. `expm` is slow on large trees, and `expm_multiply` at high rates."""
    row = {"seconds, all cores": measure_uncached(model.log_probability, params)}
    with restrict_to_one_thread():
        row["seconds, one thread"] = package_seconds = measure_uncached(model.log_probability, params)
        row["gradient/ours"] = measure_uncached(model.gradient, params, 3) / package_seconds
        for name in baseline_names:
            baseline = {"expm": baselines.build_dense_baseline, "expm_multiply": baselines.build_sparse_baseline}[name](
                model.evaluate(params)
            )
            row[f"{name}/ours"] = measure_seconds(baseline)[0] / package_seconds
    print_table(case_name, [row])


def measure_high_rates():
    model = QBDTraitModel(datasets.load("mammals").tree, "body_mass", "QBD3", transform="log")
    compare_with_baselines("Five phases on the mammals, all rates near 1e8", model, 1e8 * FIVE_PHASES, "expm")
    compare_with_baselines(
        "The same with two rates of 1e8 and the rest near 1", model, [1, 1, 1e8, 1e8, 2, 1, 6, 5], "expm"
    )


def measure_fishes():
    if data := load_dataset("fishes"):
        tree, trait = data[0], data[1]["log_length"]
        model = QBDTraitModel(tree, trait, "HiddenRates", bounds=(-1, 9))
        compare_with_baselines(
            "Two phases on the fishes, at the optimum", model, [0.00574, 0.0457, 0.00712], "expm", "expm_multiply"
        )
