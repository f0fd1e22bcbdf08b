"""Check that independent refits at the endpoints of profile intervals are 1.92 log units below the maximum.

`python -m benchmarks interval_ends` takes each trait with one Gaussian and, for some, one hidden model.
`python -m benchmarks.interval_ends TRAIT MODEL ...` runs the named cases.
"""

import math
import sys
import time
import warnings

import numpy as np
import pandas as pd

import dendropy_qbd as qbd
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.models.registry import PAINTED

from .common import load_dataset, print_table, restrict_to_one_thread
from .real_traits import TRAITS, load_trait

DROP, TOLERANCE = 1.92, 0.1
PAINTED_TRAITS = ("mammals_painted.home_range", "mammals_painted.body_mass")
HIDDEN_CASES = (
    ("ruminants.hypsodonty", "HiddenOptima+noise"),
    ("shorebirds.egg_mass", "HiddenRates"),
    ("shorebirds.female_mass", "HiddenOptima"),
    ("primates.log_gestation", "HiddenRates+noise"),
    ("carnivores.log_density", "HiddenOptima"),
    ("frogs.eye", "HiddenRates"),
    ("turtles.length", "HiddenRates"),
)
CASES = (
    *((case_name, model) for case_name in PAINTED_TRAITS for model in ("OUMV", "OUMA", "OUMVA")),
    *((case_name, "OU+noise") for case_name in TRAITS),
    *HIDDEN_CASES,
)


def build_model(case_name, name):
    if name not in PAINTED:
        return qbd.QBDTraitModel(*load_trait(case_name), name, levels="exact")
    data, trait = case_name.split(".")
    tree, table = load_dataset(data)
    return qbd.GaussianTraitModel(tree, np.log(table[trait]), name, regimes=qbd.Regimes.from_tree(tree))


def compute_drop(model, fit, name, endpoint):
    """Compute the drop by full fits that do not use the profile: one with its own seed, and one from the estimates.

    A refit in which the fixed value has moved to the other hidden regime does not constrain this one.
    """
    refits = [
        model.fit(fixed={name: endpoint}, rng=1),
        model.fit(fixed={name: endpoint}, start=fit.params.drop(name), starts=2, rng=2),
    ]
    index, problem = fit.params.index.get_loc(name), get_fit(fit).problem
    log_likelihoods = [
        refit.log_likelihood for refit in refits if problem.sort_phases(refit.params.to_numpy())[index] == endpoint
    ]
    return fit.log_likelihood - max(log_likelihoods, default=math.nan)


def check_case(case_name, name):
    model = build_model(case_name, name)
    fit = model.fit()
    start = time.process_time()
    table = fit.intervals()
    seconds = time.process_time() - start
    endpoints = table[["lower", "upper"]].stack()
    finite_endpoints = endpoints[np.isfinite(endpoints) & (endpoints != 0)]
    drops = {
        f"{side} {parameter}": compute_drop(model, fit, parameter, endpoint)
        for (parameter, side), endpoint in finite_endpoints.items()
    }
    mismatches = [f"{endpoint} {drop:.2f}" for endpoint, drop in drops.items() if not abs(drop - DROP) < TOLERANCE]
    return {
        "trait": case_name,
        "model": name,
        "seconds": seconds,
        "open": len(endpoints) - len(finite_endpoints),
        "closed": len(finite_endpoints),
        "min drop": pd.Series(drops, dtype=float).min(),
        "max drop": pd.Series(drops, dtype=float).max(),
        "mismatches": ", ".join(mismatches),
    }


def check_interval_endpoints(cases=CASES):
    with restrict_to_one_thread():
        rows = [check_case(case_name, name) for case_name, name in cases if load_dataset(case_name.split(".")[0])]
    print_table("The drop in log-likelihood of independent refits at the endpoints of 95% intervals", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qbd.QBDWarning)
    check_interval_endpoints(list(zip(sys.argv[1::2], sys.argv[2::2], strict=True)))
