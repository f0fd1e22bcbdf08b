"""The tasks that `against` times. It uses only the released public names, so that it runs on any commit."""

import argparse
import json
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import dendropy_qbd as qbd

from .common import load_dataset

MIN_SECONDS = 0.3  # A fast task is repeated for this long, and its best time counts.
MAMMAL_RATES = [0.05, 0.2, 0.02]
FISH_RATES = [0.00574, 0.0457, 0.00712]


def fit_model(model_class, tree, name, **options):
    return model_class(tree, "body_mass", name, transform="log", **options).fit().log_likelihood


def compute_ancestors(model, params):
    return model.evaluate(params).ancestral_states()["mean"].to_numpy()


def write_and_read_tree(result):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "tree.nex"
        result.write(path)
        return qbd.read_tree(path).length()


def fit_gaussian_models(tree, trait):
    return [qbd.GaussianTraitModel(tree, trait, name).fit().log_likelihood for name in ("BM", "OU")]


def compare_default_models(tree):
    return qbd.compare(tree, "home_range", transform="log", levels="exact").table["log_likelihood"].sort_index()


def regress_on_mass(tree, table, response):
    return qbd.regress(tree, f"{response} ~ log(body_mass)", table).coefficients[["estimate", "se"]]


def fit_multivariate(tree, table):
    return qbd.multivariate(tree, table, transform="log").table["log_likelihood"].sort_index()


def build_evaluation_tasks(name, model, params):
    yield f"likelihood, {name}", partial(model.log_likelihood, params)
    yield f"gradient, {name}", partial(model.gradient, params)
    yield f"ancestors, {name}", partial(compute_ancestors, model, params)


def generate_tasks():
    """Yield pairs of a task name and a function that returns numbers."""
    tree = load_dataset("mammals").tree
    mammals = qbd.QBDTraitModel(tree, "body_mass", "HiddenRates", transform="log", levels=101)
    yield from build_evaluation_tasks("mammals", mammals, MAMMAL_RATES)
    if data := load_dataset("fishes"):
        fish_tree, traits = data
        fishes = qbd.QBDTraitModel(fish_tree, traits["log_length"], "HiddenRates", bounds=(-1, 9))
        yield from build_evaluation_tasks("fishes", fishes, FISH_RATES)
        yield "set up and fit BM and OU, fishes", partial(fit_gaussian_models, fish_tree, traits["log_length"])
    for name in ("BM", "OU"):
        yield f"fit {name}", partial(fit_model, qbd.GaussianTraitModel, tree, name)
    yield (
        "fit OU with noise, uniform root",
        partial(fit_model, qbd.GaussianTraitModel, tree, "OU+noise", root="uniform"),
    )
    for name in ("BoundedBM", "HiddenRates", "QBD0", "QBD1", "QBD2", "QBD3", "QBD4"):
        yield f"fit {name}", partial(fit_model, qbd.QBDTraitModel, tree, name, levels=101)
    for name in ("HiddenRates", "HiddenOptima", "Jumps+noise"):
        yield f"fit {name}, no grid", partial(fit_model, qbd.QBDTraitModel, tree, name, levels="exact")
    table = load_dataset("mammals").traits
    yield "default comparison", partial(compare_default_models, tree)
    yield "default regression", partial(regress_on_mass, tree, table, "log(home_range)")
    yield "binary regression", partial(regress_on_mass, tree, table, "I(home_range > 5)")
    yield "default multivariate fit", partial(fit_multivariate, tree, table)
    yield "write and read a tree", partial(write_and_read_tree, mammals.evaluate(MAMMAL_RATES))


def measure_task(task):
    values = np.ravel(task()).tolist()  # Not timed, as the first call compiles.
    times = []
    while sum(times) < MIN_SECONDS:
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return {"seconds": min(times), "values": values}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", type=Path, help="the JSON file to write")
    parser.add_argument("only", help="the text that a task name must contain")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qbd.QBDWarning)
    measurements = {
        task_name: measure_task(task) for task_name, task in generate_tasks() if arguments.only in task_name
    }
    arguments.report.write_text(json.dumps({"package": qbd.__file__, "tasks": measurements}))


if __name__ == "__main__":
    main()
