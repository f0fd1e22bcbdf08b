"""How well a regression predicts held-out tips: `python -m benchmarks.predictions [SETS]`.

Each such tip is predicted twice: under its name, and as a new species whose position on the tree is unknown.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from dendropy_qbd import QBDWarning, regress, simulate

from .common import load_dataset, print_table, simulate_yule_tree
from .false_slopes import simulate_unrelated_traits

_TIP_COUNT, _FOLD_COUNT = 120, 6
_HIDDEN_CASE = "hidden rates, 1 and 20"


def _predict_held_out(tree, formula, table, model, names):
    fit = regress(tree, formula, table.assign(y=table["y"].mask(table.index.isin(names))), model, n_jobs=1)
    rows, truth = table.loc[names], table.loc[names, "y"].to_numpy()
    for kind, new_data in {"on the tree": rows, "new species": rows.reset_index(drop=True)}.items():
        _, lower, upper = fit.predict(new_data).to_numpy().T
        yield {
            "kind": kind,
            "% covered": 100 * np.mean((lower < truth) & (truth < upper)),
            "width": (upper - lower).mean(),
        }


def _evaluate_frogs():
    if (frogs := load_dataset("frogs")) is None:
        return
    tree, table = frogs
    table = table[["eye", "mass", "habitat"]].dropna().assign(y=lambda table: np.log(table["eye"]))
    for names in np.array_split(np.random.default_rng(0).permutation(table.index), _FOLD_COUNT):
        yield from _predict_held_out(tree, "y ~ log(mass) * habitat", table, "HiddenRates+noise", names)


def _evaluate_simulated(truth, set_count):
    for seed in range(set_count):
        rng = np.random.default_rng([_TIP_COUNT, seed])
        tree = simulate_yule_tree(_TIP_COUNT, rng)
        table = simulate_unrelated_traits(tree, "BM" if truth == _HIDDEN_CASE else truth, rng)
        if truth == _HIDDEN_CASE:
            params = {"sigma2_1": 1.0, "sigma2_2": 20.0, "switch": 0.05}
            table["y"] = simulate(tree, "HiddenRates", params, rng=rng, levels="exact").tips
        yield from _predict_held_out(
            tree, "y ~ x", table, "HiddenRates", rng.permutation(table.index)[: _TIP_COUNT // _FOLD_COUNT]
        )


def main(set_count=20):
    warnings.simplefilter("ignore", QBDWarning)
    studies = {"frogs": _evaluate_frogs()} | {
        truth: _evaluate_simulated(truth, set_count) for truth in ("BM", "one clade 20 times faster", _HIDDEN_CASE)
    }
    for name, study in studies.items():
        if rows := list(study):
            kinds = pd.DataFrame(rows).groupby("kind")
            print_table(name, kinds.mean().assign(se=kinds["% covered"].sem()).reset_index())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
