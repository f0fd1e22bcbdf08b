"""The speed of multivariate fits, and of phylogenetic signal and PCA against phytools."""

import shutil
import subprocess
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from dendropy_qbd import multivariate, phylogenetic_signal, simulate

from .common import load_dataset, measure_seconds, print_table, restrict_to_one_thread, simulate_yule_tree

_STUDIES = {
    "shorebirds": ["male_mass", "female_mass", "egg_mass"],
    "songbirds": ["beak_length", "beak_width", "beak_depth", "tarsus", "wing"],
}
_PHYTOOLS = """
suppressMessages(library(phytools))
tree <- read.tree("tree.nwk")
traits <- as.matrix(read.csv("traits.csv", row.names = 1))
signal <- system.time({
  k <- phylosig(tree, traits[, 1], test = TRUE, nsim = 1000)
  fit <- phylosig(tree, traits[, 1], "lambda", test = TRUE)
})
components <- system.time(pca <- phyl.pca(tree, traits))
cat(signal["elapsed"], k$K, fit$lambda, components["elapsed"], pca$Eval[1, 1] / sum(pca$Eval))
"""


def _simulate_case(tip_count, traits, noise=0.0):
    """Simulate Brownian motion, with a correlation of 0.5 between any two traits."""
    rng = np.random.default_rng(tip_count)
    tree = simulate_yule_tree(tip_count, rng)
    common, *independent = (simulate(tree, "BM", [1.0], root=0.0, rng=rng).tips for _ in range(traits + 1))
    table = pd.DataFrame({f"trait{index}": common + trait for index, trait in enumerate(independent)})
    return tree, table + rng.normal(0, noise, table.shape)


def _measure_comparison(name, tree, table):
    elapsed, fit = measure_seconds(lambda _: multivariate(tree, table[_STUDIES[name]], transform="log", n_jobs=2))
    return {
        "data": name,
        "models": len(fit.table),
        "seconds": elapsed,
        "model": fit.name,
        "error": fit.likelihood_error,
    }


def measure_comparisons(names=tuple(_STUDIES)):
    multivariate(*_simulate_case(30, 2), n_jobs=2)  # Compile the kernels.
    rows = [_measure_comparison(name, *data) for name in names if (data := load_dataset(name))]
    print_table("The default comparison of several logged traits, on two cores", rows)


def _measure_size(tip_count):
    tree, table = _simulate_case(tip_count, 10)

    def run_task(_):
        return multivariate(tree, table, "BM").rate_matrix

    elapsed = measure_seconds(run_task, 3)[0]
    tracemalloc.start()
    run_task(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"tips": tip_count, "seconds": elapsed, "µs per tip": 1e6 * elapsed / tip_count, "peak MB": peak / 1e6}


def measure_scaling(sizes=(1000, 10_000, 100_000)):
    with restrict_to_one_thread():
        print_table("BM with ten traits, on one thread", [_measure_size(tip_count) for tip_count in sizes])


def _run_phytools(tree, table):
    with tempfile.TemporaryDirectory() as directory:
        tree.write(path=Path(directory) / "tree.nwk", schema="newick", suppress_rooting=True)
        table.to_csv(Path(directory) / "traits.csv")
        process = subprocess.run(
            ["Rscript", "-e", _PHYTOOLS], cwd=directory, capture_output=True, text=True, check=True
        )
    return [float(token) for token in process.stdout.split()]


def compare_with_peers(tip_count=1000):
    tree, table = _simulate_case(tip_count, 5, noise=1.0)
    with restrict_to_one_thread():
        signal_seconds, signal = measure_seconds(lambda _: phylogenetic_signal(tree, table.iloc[:, 0]).iloc[0], 5)
        pca_seconds, pca = measure_seconds(lambda _: multivariate(tree, table, "BM").pca(), 5)
    results = {"dendropy_qbd": [signal_seconds, signal["K"], signal["lambda"], pca_seconds, pca.variance["PC1"]]}
    if shutil.which("Rscript"):
        results["phytools"] = _run_phytools(tree, table)
    else:
        print("Skipped: R, with phytools, is not installed.")
    timings = pd.DataFrame(results, ["signal, s", "K", "lambda", "components, s", "variance fraction of PC1"]).T
    timings.insert(1, "signal time ratio", timings["signal, s"] / signal_seconds)
    timings.insert(5, "components time ratio", timings["components, s"] / pca_seconds)
    title = f"K and lambda of one trait with their tests, and the components of five, on {tip_count:,} tips"
    print_table(title, timings.reset_index(names="program"))
