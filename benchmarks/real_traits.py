"""Typical jobs on real traits. It uses only released public names, so that it runs on any commit.

`python -m benchmarks.real_traits JOB WORKERS` runs one of them, after a small one that compiles, and prints its time.
"""

import json
import sys
import time
import warnings

import joblib
import numpy as np

import dendropy_qbd as qbd

from .common import load_dataset

LOGGED_ALREADY = {
    "carnivores": ("log_mass", "log_gestation", "log_maturity", "log_density"),
    "primates": ("log_mass", "log_gestation", "log_maturity", "log_density"),
}
TO_LOG = {
    "frogs": ("length", "mass", "eye"),
    "ruminants": ("hypsodonty",),
    "shorebirds": ("male_mass", "female_mass", "egg_mass", "clutch"),
    "turtles": ("length",),
}
TRAITS = [f"{name}.{trait}" for sets in (LOGGED_ALREADY, TO_LOG) for name, traits in sets.items() for trait in traits]
ALL_TRAITS = "all traits"
HIDDEN_MODELS = ("HiddenRates", "HiddenRates+noise", "HiddenOptima", "HiddenOptima+noise")


def load_trait(case_name):
    name, trait = case_name.split(".")
    tree, table = load_dataset(name)
    return tree, np.log(table[trait]) if name in TO_LOG else table[trait]


def measure_task(task):
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def measure_comparison(tree, trait):
    seconds, comparison = measure_task(lambda: qbd.compare(tree, trait, levels="exact", progress=False))
    table = comparison.table
    competitive = table[table["converged"] & (table["aicc"] < table["aicc"][table["converged"]].min() + 10)]
    log_likelihoods = table["log_likelihood"]
    return {"seconds": seconds, "log_likelihoods": log_likelihoods.to_dict(), "competitive": list(competitive.index)}


def measure_fit(case_name, model, **options):
    seconds, fit = measure_task(qbd.QBDTraitModel(*load_trait(case_name), model, levels="exact", **options).fit)
    return {"seconds": seconds, "log_likelihoods": {model: fit.log_likelihood}, "competitive": [model]}


def measure_intervals(case_name, model):
    fit = qbd.QBDTraitModel(*load_trait(case_name), model, levels="exact").fit()
    return {"seconds": measure_task(fit.intervals)[0], "log_likelihoods": {}, "competitive": []}


def measure_all_traits():
    measure_comparison(*load_trait("shorebirds.egg_mass"))  # Compiles every model's kernels.
    return {case_name: measure_comparison(*load_trait(case_name))["seconds"] for case_name in TRAITS}


OTHER_JOBS = {
    "frogs.eye by six habitats": lambda: measure_fit(
        "frogs.eye", "HiddenOptima", phases=load_dataset("frogs")[1]["habitat"]
    ),
    "turtles, three optima": lambda: measure_fit("turtles.length", "HiddenOptima(3)"),
    "ruminants, three optima": lambda: measure_fit("ruminants.hypsodonty", "HiddenOptima(3)"),
    "turtles, intervals of HiddenOptima": lambda: measure_intervals("turtles.length", "HiddenOptima"),
}


def main(job, workers):
    warnings.simplefilter("ignore", qbd.QBDWarning)
    with joblib.parallel_config(n_jobs=workers):
        qbd.compare(load_dataset("mammals").tree, "home_range", ["OU", "HiddenRates"], levels="exact", transform="log")
        print("ready", flush=True)
        jobs = OTHER_JOBS | {ALL_TRAITS: measure_all_traits}
        print(json.dumps(jobs[job]() if job in jobs else measure_comparison(*load_trait(job))))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
