"""The run time and the maximum log-likelihood of complete fits."""

import numpy as np
import pandas as pd

from dendropy_qbd import QBDTraitModel, datasets

from . import baselines
from .common import PAPER, ROOT, load_dataset, measure_seconds, print_table, restrict_to_one_thread

MAX_BASELINE_NODES = 1000  # On larger trees the baseline takes minutes; see the section `fishes`.


def measure_fit(model):
    duration, fit = measure_seconds(lambda _: model.fit())
    if len(fit.tree.nodes()) > MAX_BASELINE_NODES:
        return fit, {"seconds": duration}
    with restrict_to_one_thread():
        return fit, {
            "seconds": duration,
            "in baseline likelihoods": duration / measure_seconds(baselines.build_dense_baseline(fit))[0],
        }


def measure_fits():
    QBDTraitModel(datasets.load("mammals").tree, "body_mass", "QBD0", transform="log").fit(start=[1e4])
    rows = []
    for row in pd.read_csv(ROOT / "tests" / "data" / "fit_floors.csv").itertuples():
        if data := load_dataset(row.dataset):
            trait = np.log(data[1][row.trait]) if row.take_log == "yes" else data[1][row.trait]
            fit, times = measure_fit(QBDTraitModel(data[0], trait, row.model, bounds=(row.lower, row.upper)))
            rows.append(
                {
                    "data": row.dataset,
                    "bounds": f"{row.lower:g} to {row.upper:g}",
                    "model": row.model,
                    "log-likelihood": fit.log_likelihood,
                    "reference": row.log_likelihood,
                }
                | times
            )
    print_table("Default fits. The baseline is dense expm", rows)
    rows = []
    for (name, model), best in (
        PAPER[PAPER["dataset"] != "mammals"].groupby(["dataset", "model"])["published"].max().items()
    ):
        tree = datasets.load(name).tree
        for tip in tree.leaf_node_iter():
            tip.edge.length *= 2
        fit, times = measure_fit(QBDTraitModel(tree, "trait", model, bounds=(3, 20)))
        rows.append(
            {"data": name, "model": model, "log probability": fit.log_probability, "the paper's best": best} | times
        )
    print_table("Default fits with the tips doubled", rows)
