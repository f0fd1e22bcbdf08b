"""The type I error rate of a regression's slopes: `python -m benchmarks.false_slopes [SETS]`.

The traits evolve independently, under each true model, on a new pure-birth tree for each set. A true
slope only shifts the estimates, so an interval covers it exactly where the test accepts a slope of 0.
"""

import time
import warnings

import numpy as np
import pandas as pd

from dendropy_qbd import QBDWarning, Regimes, regress, simulate
from dendropy_qbd._utils.state import get_state

from .common import print_table, simulate_yule_tree
from .studies import average_by_cell, build_study_parser, collect_records

OUTLIER_CASE, MANY_PREDICTORS_CASE = "BM, one species off tenfold in both", "BM, five predictors"
TRUTHS = {"BM": 100, "OU": 100, "one clade 20 times faster": 100, OUTLIER_CASE: 100, MANY_PREDICTORS_CASE: 40}
"""Maps each truth to its number of tips."""
_CLADE_FRACTION = 0.25
_ALPHA = 3.0  # Alpha times the tree's height.


def simulate_unrelated_traits(tree, truth, rng):
    if truth.startswith("BM"):
        model, params, options = "BM", {"sigma2": 1.0 / tree.max_distance_from_root()}, {}
    elif truth == "OU":
        model, params, options = (
            "OU",
            {"sigma2": 1.0, "alpha": _ALPHA / tree.max_distance_from_root(), "theta": 0.0},
            {},
        )
    else:
        target_size = _CLADE_FRACTION * len(tree.leaf_nodes())
        clade = min(tree.internal_nodes(), key=lambda node: abs(len(node.leaf_nodes()) - target_size))
        regimes = Regimes.from_clades(
            tree, {"fast": [tip.taxon.label for tip in clade.leaf_nodes()]}, background="slow"
        )
        model, params, options = "BMS", {"sigma2_fast": 20.0, "sigma2_slow": 1.0}, {"regimes": regimes}
    names = "yxabcd" if truth == MANY_PREDICTORS_CASE else "yx"
    traits = pd.DataFrame({name: simulate(tree, model, params, rng=rng, **options).tips for name in names})
    if truth == OUTLIER_CASE:
        traits.iloc[rng.integers(len(traits))] -= np.log(10)
    return traits


def create_record(truth, tip_count, seed):
    """Run one set, and return percentages of its slopes."""
    warnings.simplefilter("ignore", QBDWarning)
    rng = np.random.default_rng([list(TRUTHS).index(truth), tip_count, seed])
    tree = simulate_yule_tree(tip_count, rng)
    traits, start_time, record = simulate_unrelated_traits(tree, truth, rng), time.process_time(), {}
    for model in ("BM", "Lambda", None):
        fit = regress(tree, "y ~ .", traits, model, n_jobs=1, progress=False)
        slopes = fit.coefficients.drop("Intercept")
        is_false = slopes["p_value"] < 0.05
        record[f"false, {model or 'default'}"] = 100 * is_false.mean()
        record[f"squared error, {model or 'default'}"] = (slopes["estimate"] ** 2).mean()
    sensitivity_notes = get_state(fit).sensitivity_notes
    flagged_terms = [
        term for note in sensitivity_notes if note.kind == "rests_on_species" for term in note.values["terms"]
    ]
    is_model_dependent = [
        any(note.kind == "depends_on_model" and note.values["dissent"].startswith(f"{term} ") for note in fit.notes)
        for term in slopes.index
    ]
    return record | {
        "false, no influence note": 100 * is_false.drop(flagged_terms).sum() / len(slopes),
        "false, no influence or model note": 100
        * (is_false & ~np.array(is_model_dependent)).drop(flagged_terms).sum()
        / len(slopes),
        "has an influence note": 100 * any(note.kind != "out_of_line" for note in sensitivity_notes),
        "flags any species": 100 * bool(get_state(fit).influential_tips),
        "CPU seconds": time.process_time() - start_time,
    }


def main():
    arguments = build_study_parser(__doc__, "false_slopes", 300, TRUTHS).parse_args()
    records = collect_records(create_record, [(truth, TRUTHS[truth]) for truth in arguments.truths], arguments)
    print_table("A true slope of 0", average_by_cell(records))


if __name__ == "__main__":
    main()
