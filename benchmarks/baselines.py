"""Baseline implementations of the likelihood, in SciPy and phytools."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.linalg import expm
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply

_FIT_MK = """
directory <- commandArgs(TRUE)[1]
tree <- ape::read.tree(file.path(directory, "tree"))
q <- unname(as.matrix(read.table(file.path(directory, "q"))))
x <- as.matrix(read.table(file.path(directory, "x"), row.names = 1))
dimnames(q) <- list(colnames(x), colnames(x))
invisible(loadNamespace("phytools"))
time <- system.time(fit <- phytools::fitMk(tree, x, fixedQ = q, pi = "equal"))[["elapsed"]]
cat(time, format(fit$logLik, digits = 12))
"""


def _build_tip_vectors(result):
    states, grid, phases = result.ancestral_states(transformed=True), result.grid, result.generator.phases
    tips = states[states["is_tip"]]
    return {
        node: np.repeat(np.arange(grid.levels) == grid.level_of(mean), phases).astype(float)
        if not sd
        else np.ones(grid.levels * phases)
        for node, mean, sd in zip(tips["node"], tips["mean"], tips["sd"], strict=True)
    }


def _build_pruner(result, create_propagator):
    tips, q = _build_tip_vectors(result), result.generator.matrix()

    @np.errstate(all="ignore")  # At extreme rates a baseline underflows, and only its time is used.
    def compute_log_probability(_):
        propagate, vectors, log_scale = create_propagator(q), dict(tips), 0.0
        for node in result.tree.postorder_internal_node_iter():
            product = np.prod(
                [propagate(child.edge.length, vectors.pop(child)) for child in node.child_nodes()], axis=0
            )
            vectors[node], log_scale = product / product.max(), log_scale + np.log(product.max())
        return log_scale + np.log(vectors[result.tree.seed_node].mean())

    return compute_log_probability


def build_dense_baseline(result):
    """Build a baseline that calls `scipy.linalg.expm` once for each distinct branch length."""

    def create_propagator(q):
        transition = functools.cache(lambda length: expm(q * length))
        return lambda length, vector: transition(length) @ vector

    return _build_pruner(result, create_propagator)


def build_sparse_baseline(result):
    """Build a baseline that calls sparse `expm_multiply` once for each branch."""

    def create_propagator(q):
        sparse = csr_array(q)
        return lambda length, vector: expm_multiply(sparse * length, vector)

    return _build_pruner(result, create_propagator)


def measure_r_script(script, write_inputs):
    """Return the seconds and the value that an R script prints for a directory of inputs, or NaN if it cannot run."""
    if not shutil.which("Rscript"):
        return np.nan, np.nan
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        write_inputs(directory)
        (directory / "fit.R").write_text(script)
        process = subprocess.run(["Rscript", directory / "fit.R", name], capture_output=True, text=True, check=False)
    if process.returncode:
        print(f"Skipped phytools: {process.stderr.strip()[:200]}")
        return np.nan, np.nan
    return tuple(map(float, process.stdout.split()))


def measure_phytools(result):
    """Return the seconds and the log probability of `fitMk` with a fixed generator, or NaN if it is not installed."""

    def write_inputs(directory):
        result.tree.write(path=directory / "tree", schema="newick", suppress_rooting=True)
        np.savetxt(directory / "q", result.generator.matrix())
        rows = (
            " ".join([n.taxon.label.replace(" ", "_"), *map(str, v)]) for n, v in _build_tip_vectors(result).items()
        )
        (directory / "x").write_text("\n".join(rows) + "\n")

    return measure_r_script(_FIT_MK, write_inputs)
