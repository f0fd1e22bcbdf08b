"""The run time of a regression: by number of predictors, by tree size, and against other programs."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, regress, simulate
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.regression.report.residuals import (
    build_adequacy_section,
    build_parameter_section,
    build_shift_section,
)
from dendropy_qbd.plot.regressions import diagnostics

from .common import measure_seconds, print_table, restrict_to_one_thread, simulate_yule_tree

_FORMULA = "y ~ a + b + c"
_HIDDEN = {"sigma2_1": 0.3, "sigma2_2": 3.0, "switch": 0.1}
_TRUTHS = {
    "BM": ("BM", {"sigma2": 1.0}, None),
    "Lambda": ("BM", {"sigma2": 1.0}, 1.0),
    "OU": ("OU", {"sigma2": 1.0, "alpha": 0.5, "theta": 0.0}, None),
    "BM+noise": ("BM", {"sigma2": 1.0}, 1.0),
    "HiddenRates": ("HiddenRates", _HIDDEN, None),
    "HiddenRates+noise": ("HiddenRates", _HIDDEN, 0.3),
}
_NLME = """
suppressMessages({library(ape); library(nlme)})
tree <- read.tree("tree.nwk"); data <- read.delim("traits.tsv")
timing <- system.time(fit <- gls(y ~ a + b + c, data, corPagel(0.8, tree, form = ~taxon), method = "ML"))
cat(timing[["elapsed"]], coef(fit)[["a"]])
"""


def _simulate_case(tip_count, model, seed=0):
    """Return a tree, and a table with three predictors, the response `y` and its true `residual`."""
    rng = np.random.default_rng(seed)
    tree, (truth, params, se) = simulate_yule_tree(tip_count, rng), _TRUTHS[model]
    table = pd.DataFrame({name: simulate(tree, "BM", {"sigma2": 1.0}, rng=rng).tips for name in "abc"})
    table["residual"] = simulate(tree, truth, params, levels="exact", se=se, root=0.0, rng=rng).tips
    return tree, table.assign(y=table["a"] - 0.5 * table["b"] + table["residual"])


def _fit_trait_only(tree, trait, model):
    if model.startswith("Hidden"):
        return QBDTraitModel(tree, trait, model, levels="exact").fit()
    return GaussianTraitModel(tree, trait, model).fit()


def _measure_costs(tip_count, model, seed, repeats):
    tree, table = _simulate_case(tip_count, model, seed)
    return [
        measure_seconds(task, repeats)[0]
        for task in (
            lambda _: _fit_trait_only(tree, table["residual"], model),
            lambda _: regress(tree, "residual ~ 1", table, model),
            lambda _: regress(tree, _FORMULA, table, model),
        )
    ]


def measure_predictors():
    rows = []
    with restrict_to_one_thread():
        _measure_costs(50, "HiddenRates", 0, 1)
        for tip_count, model in ((tip_count, model) for tip_count in (200, 10_000) for model in _TRUTHS):
            is_hidden = model.startswith("Hidden")
            if is_hidden and tip_count > 200:
                tip_count = 1000
            times = [
                _measure_costs(tip_count, model, seed, 1 if is_hidden else 5) for seed in range(5 if is_hidden else 1)
            ]
            trait_seconds, intercept_seconds, full_seconds = np.sum(times, axis=0) / len(times)
            ratios = {
                "ratio to y ~ 1": full_seconds / intercept_seconds,
                "ratio to the trait fit": full_seconds / trait_seconds,
            }
            rows.append({"tips": tip_count, "model": model, "seconds": full_seconds, **ratios})
    print_table("A regression on three predictors, on one thread", rows)


def _measure_size(tip_count):
    tree, table = _simulate_case(tip_count, "Lambda")

    def run_task(_):
        return regress(tree, _FORMULA, table, "Lambda").coefficients

    elapsed = measure_seconds(run_task, 3)[0]
    tracemalloc.start()
    run_task(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "tips": tip_count,
        "seconds": elapsed,
        "µs per tip": 1e6 * elapsed / tip_count,
        "peak bytes per tip": peak / tip_count,
    }


def measure_scaling():
    with restrict_to_one_thread():
        print_table("Lambda with three predictors", [_measure_size(tip_count) for tip_count in (1000, 10_000, 100_000)])


def _draw_diagnostics(fit, directory):
    figure = diagnostics(fit).figure
    figure.savefig(directory / "diagnostics.png", dpi=150)
    plt.close(figure)


_RESULT_TASKS = {
    "means": lambda fit, _: fit.means("group"),
    "slopes": lambda fit, _: fit.slopes("a", by="group"),
    "contrasts": lambda fit, _: fit.contrasts("group", slope="a"),
    "influence": lambda fit, _: fit.influence(),
    "notes": lambda fit, _: fit.notes,
    "diagnostics": _draw_diagnostics,
    "intervals": lambda fit, _: build_parameter_section(get_state(fit)),
    "adequacy": lambda fit, _: build_adequacy_section(fit),
    "shifts": lambda fit, _: build_shift_section(fit),
    "report": lambda fit, directory: fit.report(directory / "report.html"),
}


def _measure_task(task, *arguments):
    start = time.process_time()
    result = task(*arguments)
    return time.process_time() - start, result


def _measure_methods(tip_count, truth, model):
    """Time each method once, in this order, because a fit caches its intermediate results."""
    tree, table = _simulate_case(tip_count, truth)
    table["group"] = np.resize([*"pqr"], tip_count)

    def fit_regression():
        fit = regress(tree, "y ~ a * group + b", table, model, n_jobs=1)
        return fit, fit.coefficients

    elapsed, (fit, _) = _measure_task(fit_regression)
    with tempfile.TemporaryDirectory() as directory:
        costs = {name: _measure_task(task, fit, Path(directory))[0] for name, task in _RESULT_TASKS.items()}
    return {"tips": tip_count, "model": model or f"default: {fit.name}", "fit": elapsed, **costs}


def measure_additions():
    cases = [(tip_count, "Lambda", "Lambda") for tip_count in (1000, 10_000, 100_000)]
    cases.append((200, "HiddenRates", None))
    with restrict_to_one_thread():
        _measure_methods(50, "HiddenRates", None)
        print_table(
            "Methods of a fitted regression, in seconds of one thread", [_measure_methods(*case) for case in cases]
        )


def _run_nlme(directory):
    if not shutil.which("Rscript"):
        print("Skipped: R, with ape and nlme, is not installed.")
        return None
    output = subprocess.run(["Rscript", "-e", _NLME], cwd=directory, capture_output=True, text=True, check=True).stdout
    return tuple(map(float, output.split()))


def _run_phykit(directory):
    """Run PhyKIT. Its time includes reading the two files, but its start-up time is subtracted."""
    if not importlib.util.find_spec("phykit"):
        print("Skipped: PhyKIT is not installed.")
        return None

    def run_command(*arguments):
        start = time.perf_counter()
        process = subprocess.run(
            [sys.executable, "-m", "phykit", *arguments], cwd=directory, capture_output=True, text=True
        )
        return time.perf_counter() - start, process.stdout

    elapsed, output = run_command("pgls", "-t", "tree.nwk", "-d", "traits.tsv", "-y", "y", "-x", *"abc", "-m", "lambda")
    slope = next(float(line.split()[1]) for line in output.splitlines() if line.split()[:1] == ["a"])
    return elapsed - run_command("version")[0], slope


def compare_with_peers():
    tree, table = _simulate_case(1000, "Lambda")
    with restrict_to_one_thread():
        package_seconds, coefficients = measure_seconds(
            lambda _: regress(tree, _FORMULA, table, "Lambda").coefficients, 5
        )
    results = {"dendropy_qbd": (package_seconds, coefficients["estimate"]["a"])}
    with tempfile.TemporaryDirectory() as directory:
        tree.write(path=Path(directory) / "tree.nwk", schema="newick", suppress_rooting=True)
        table[[*"yabc"]].rename_axis("taxon").to_csv(Path(directory) / "traits.tsv", sep="\t")
        results |= {"nlme::gls": _run_nlme(directory), "PhyKIT pgls": _run_phykit(directory)}
    rows = [
        {"program": name, "seconds": result[0], "time ratio": result[0] / package_seconds, "slope": f"{result[1]:.4f}"}
        for name, result in results.items()
        if result
    ]
    print_table("Lambda with three predictors on 1,000 tips", rows)
