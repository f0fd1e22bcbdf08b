"""Fits of painted regimes, against phytools' `brownie.lite`."""

import numpy as np

from dendropy_qbd import GaussianTraitModel, Regimes
from dendropy_qbd.models.registry import PAINTED

from .baselines import measure_r_script
from .common import load_dataset, measure_seconds, print_table, restrict_to_one_thread

_BROWNIE = """
suppressMessages(library(phytools))
directory <- commandArgs(TRUE)[1]
tree <- read.simmap(file.path(directory, "tree"), format = "phylip")
table <- read.csv(file.path(directory, "x"))
x <- setNames(table[[2]], table[[1]])
set.seed(1)
times <- numeric(3)
for (i in 1:3) times[i] <- system.time(fit <- brownie.lite(tree, x))[["elapsed"]]
cat(median(times), sprintf("%.8f", fit$logL.multiple))
"""


def measure_brownie(regimes, values):
    """Return the seconds and the log-likelihood of `brownie.lite`, or NaN where it is not installed."""

    def write_inputs(directory):
        regimes.write(directory / "tree")
        values.rename(lambda label: label.replace(" ", "_")).to_csv(directory / "x")

    return measure_r_script(_BROWNIE, write_inputs)


def _paint_two_clades(tree):
    """Paint the clades whose sizes are nearest to a third and to a tenth of the tips."""
    clade_spans = {}
    for node in tree.postorder_node_iter():
        child_clades = [clade_spans[child] for child in node.child_nodes()] or [(1, node.taxon.label, node.taxon.label)]
        clade_spans[node] = sum(count for count, _, _ in child_clades), child_clades[0][1], child_clades[-1][2]
    total = clade_spans[tree.seed_node][0]

    def find_nearest(fraction):
        return min(clade_spans.values(), key=lambda clade: abs(clade[0] - fraction * total))[1:]

    return Regimes.from_clades(
        tree, {"large": find_nearest(1 / 3), "small": find_nearest(1 / 10)}, background="rest", stem=0.5
    )


def _measure_models(case_name, tree, values, regimes, repeats):
    for name in PAINTED:

        def fit(_, name=name):
            return GaussianTraitModel(tree, values, name, regimes=regimes).fit(progress=False)

        with restrict_to_one_thread():
            seconds, result = measure_seconds(fit, repeats)
        yield {"data": case_name, "model": name, "seconds": seconds, "log_likelihood": result.log_likelihood}


def measure_painted_models():
    tree, traits = load_dataset("mammals")
    clades = {"carnivore": ("U._maritimus", "P._leo"), "bear": ("U._maritimus", "U._americanus")}
    regimes = Regimes.from_clades(tree, clades, background="herbivore", stem={"carnivore": 0.25, "bear": 0.8})
    values = np.log(traits["home_range"])
    rows = list(_measure_models("mammals", tree, values, regimes, 5))
    seconds, value = measure_brownie(regimes, values)
    rows[0] |= {
        "brownie.lite seconds": seconds,
        "brownie.lite log_likelihood": value,
        "ratio": seconds / rows[0]["seconds"],
    }
    if fishes := load_dataset("fishes"):
        tree, traits = fishes
        rows += _measure_models("fishes", tree, traits["log_length"], _paint_two_clades(tree), 1)
    print_table("Three painted regimes: from the tree to the fit, on one thread", rows)
