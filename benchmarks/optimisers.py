"""`python -m benchmarks.optimisers` compares trust-region BFGS with SciPy's L-BFGS-B, in the same search."""

import time
import warnings

import numpy as np

from dendropy_qbd import QBDWarning
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd.data.study import create_study
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.models.registry import resolve_with_suffix
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Settings
from dendropy_qbd.optimize.search.local import TRUST_BFGS

from .common import load_dataset, print_table
from .real_traits import HIDDEN_MODELS, TRAITS, load_trait

METHODS = (TRUST_BFGS, "L-BFGS-B")
TOLERANCE = 0.05


def fit_with_method(method, study):
    fitter, start_time = Fitter(1, ProgressMonitor()), time.process_time()
    problems = [
        create_problem(study.with_suffix(suffix), model) for model, suffix in map(resolve_with_suffix, HIDDEN_MODELS)
    ]
    optima = [fitter.fit(problem, Settings(method)) for problem in problems]
    gradients = sum(start["evaluations"] for optimum in optima for start in optimum.starts)
    return time.process_time() - start_time, gradients, np.array([optimum.log_likelihood for optimum in optima])


def main():
    if not load_dataset("frogs"):
        return
    studies = [create_study(*load_trait(case_name), levels="exact") for case_name in TRAITS]
    fit_with_method(TRUST_BFGS, studies[0])  # Compile the kernels.
    results = {method: [fit_with_method(method, study) for study in studies] for method in METHODS}
    log_likelihoods = {method: np.concatenate([values for *_, values in fits]) for method, fits in results.items()}
    best = np.maximum(*log_likelihoods.values())
    rows = [
        {
            "method": method,
            "seconds": sum(seconds for seconds, *_ in fits),
            "gradients": sum(gradients for _, gradients, _ in fits),
            "fits below the other method": int((log_likelihoods[method] < best - TOLERANCE).sum()),
        }
        for method, fits in results.items()
    ]
    print_table(f"Four hidden models on {len(TRAITS)} real traits, on one thread", rows)
    fits = [f"{trait} {model}" for trait in TRAITS for model in HIDDEN_MODELS]
    differing = np.flatnonzero(best - np.minimum(*log_likelihoods.values()) > TOLERANCE)
    print_table(
        "Where they differ",
        [{"fit": fits[i]} | {method: log_likelihoods[method][i] for method in METHODS} for i in differing],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", QBDWarning)
    main()
