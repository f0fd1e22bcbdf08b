"""Long simulation studies, which append each record to a file so that they can be stopped and resumed."""

import argparse
import json
from pathlib import Path

import joblib
import pandas as pd

from .common import ROOT

PUBLISHED_SEED = 100_000
"""Methods are designed on lower seeds."""


def build_study_parser(description, name, sets, truths, first_seed=PUBLISHED_SEED):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sets", type=int, nargs="?", default=sets)
    parser.add_argument("--truths", nargs="+", choices=list(truths), default=list(truths))
    parser.add_argument("--first-seed", type=int, default=first_seed)
    parser.add_argument("--file", type=Path, default=ROOT / "build" / f"{name}.jsonl")
    parser.add_argument("--jobs", type=int, default=-1)
    return parser


def _read_records(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def _create_labeled_record(create_record, truth, tips, seed):
    return {"truth": truth, "tips": tips, "seed": seed, **create_record(truth, tips, seed)}


def collect_records(create_record, cells, arguments):
    """Return all records in the file, after adding `create_record(truth, tips, seed)` for each cell and seed."""
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.sets)
    completed = {(record["truth"], record["tips"], record["seed"]) for record in _read_records(arguments.file)}
    cases = [(*cell, seed) for seed in seeds for cell in cells]
    jobs = (joblib.delayed(_create_labeled_record)(create_record, *case) for case in cases if case not in completed)
    arguments.file.parent.mkdir(parents=True, exist_ok=True)
    with arguments.file.open("a") as file:
        for record in joblib.Parallel(arguments.jobs, return_as="generator_unordered")(jobs):
            print(json.dumps(record), file=file, flush=True)
    return _read_records(arguments.file)


def average_by_cell(records):
    """Return the means and the number of sets of each cell."""
    cells = pd.DataFrame(records).drop(columns="seed").groupby(["truth", "tips"])
    return cells.size().rename("sets").to_frame().join(cells.mean(numeric_only=True)).reset_index()
