"""A small result of each family of models, saved as a user would save it.

`python tests/compatibility/release_results.py COMMIT`, run on that release, adds missing files to `data/saved`.
The values that the release computed from each file go to `data/saved_answers.jsonl`.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dendropy_qbd as qbd
from dendropy_qbd import models

SAVED_DIRECTORY = Path(__file__).parents[1] / "data" / "saved"
EXPECTED_VALUES_PATH = SAVED_DIRECTORY.with_name("saved_answers.jsonl")
TREE, TRAITS = qbd.datasets.load("mammals")
CARNIVORES = {"carnivore": ("U._maritimus", "P._leo")}
SIZE = pd.Series(np.where(TRAITS["body_mass"] > 100, "large", "small"), TRAITS.index)
TWO_RATES = [0.05, 0.5, 0.02]
FORMULA = "log(home_range) ~ log(body_mass)"


class OwnRates(models.HiddenRates):
    pass


def _paint_carnivores():
    return qbd.Regimes.from_clades(TREE, CARNIVORES, background="herbivore")


def _fit_gaussian(name, trait=TRAITS["home_range"], **options):
    return qbd.GaussianTraitModel(TREE, trait, name, transform="log", **options).fit()


def _evaluate_model(model, params, levels="exact", **options):
    return qbd.QBDTraitModel(TREE, TRAITS["home_range"], model, levels=levels, transform="log", **options).evaluate(
        params
    )


def _evaluate_at_linspace(model, levels, **options):
    """Evaluate at arbitrary parameter values, which are distinct so that a change in their order is detected."""
    trait_model = qbd.QBDTraitModel(TREE, TRAITS["home_range"], model, levels=levels, transform="log", **options)
    return trait_model.evaluate(np.linspace(0.1, 0.4, len(trait_model.parameter_names)))


def _create_driver(**options):
    return qbd.Driver(TRAITS["body_mass"], transform="log", **options)


def _fit_with_driver(name):
    return qbd.QBDTraitModel(
        TREE, TRAITS["home_range"], name, levels=21, transform="log", driver=_create_driver(levels=11)
    ).fit()


def _regress(formula=FORMULA, model="BM", trees=TREE, **options):
    table = TRAITS.assign(size=SIZE, error=0.1 * TRAITS["home_range"], third=np.resize(["a", "b", "c"], len(TRAITS)))
    table["gappy"] = TRAITS["home_range"].mask(np.arange(len(TRAITS)) % 8 == 0)
    return qbd.regress(trees, formula, table, model, n_jobs=1, **options)


def _fit_multivariate(model, table=TRAITS, **options):
    transform = {"body_mass": "log", "home_range": "log10"}
    return qbd.multivariate(TREE, table, model, transform=transform, n_jobs=1, **options)


def _create_driven_diffusion(parameters):
    return models.Diffusion(lambda x, y, pull: pull * (y - x), lambda x, y, sigma2: sigma2, parameters, driven=True)


def _create_tree_pair():
    other = TREE.clone(1)
    for leaf in other.leaf_node_iter():
        leaf.edge.length += 3.0
    return [TREE, other]


def _build_result_factories():
    gaussian = ("BM", "OU", "Trend", "White", "EB", "Lambda", "Kappa", "Delta", "BM+noise", "OU+noise")
    painted = ("BMS", "OUM", "OUMV", "OUM+noise")
    hidden = ("HiddenRates", "HiddenOptima", "HiddenTrends", "HiddenRegimes")
    grid_models = ("BoundedBM", "BoundedOU", "Trend", *hidden, "BoundedBM+noise")
    paper = ("QBD0", "QBD0(untied)", "QBD1", "QBD2", "QBD3", "QBD4")
    heavy_tailed = ("Jumps", "Jumps+noise", "BM+outliers", "OU+outliers")
    multivariate = ("BM", "OU+noise", "EB", "Lambda", "HiddenRates", "BM+outliers", "HiddenRates+outliers")
    with_missing = TRAITS.assign(home_range=TRAITS["home_range"].mask(np.arange(len(TRAITS)) % 8 == 0))
    phases = (SIZE == "large") + 1
    parameters = [models.Parameter("pull", "rate"), models.Parameter("sigma2", "variance")]
    diffusion = models.Diffusion(lambda x, pull: -pull * x, lambda x, sigma2: sigma2, parameters)
    return {
        **{f"gaussian-{name}": lambda name=name: _fit_gaussian(name) for name in gaussian},
        "gaussian-se": lambda: _fit_gaussian("BM", se=0.1 * TRAITS["home_range"], stem=5.0),
        "gaussian-stationary": lambda: _fit_gaussian("OU", root="stationary"),
        "gaussian-missing": lambda: _fit_gaussian("BM", TRAITS["home_range"].mask(SIZE == "large", -1), missing=[-1]),
        "gaussian-specimens": lambda: _fit_gaussian(
            "BM", pd.concat([TRAITS["home_range"] * k for k in (1, 1.2)]), specimens=True
        ),
        **{f"painted-{name}": lambda name=name: _fit_gaussian(name, regimes=_paint_carnivores()) for name in painted},
        "driven-Correlated": lambda: _fit_with_driver("Correlated"),
        "driven-Correlated+noise": lambda: _fit_with_driver("Correlated+noise"),
        "driven-BoundedBM": lambda: _fit_with_driver("BoundedBM"),
        "regression-BM": _regress,
        "regression-several": lambda: _regress(model=["OU", "Lambda", "EB", "White", "BM+noise"]),
        "regression-painted": lambda: _regress(model=["BMS", "OUM"], regimes=_paint_carnivores()),
        "regression-factors": lambda: _regress(f"{FORMULA} * size + third"),
        "regression-no-intercept": lambda: _regress(f"{FORMULA} + size - 1"),
        "regression-scaled": lambda: _regress("scale(log(gappy)) ~ scale(log(body_mass))"),
        "regression-powers": lambda: _regress("sqrt(gappy) ~ log10(body_mass) + I(log10(body_mass)**2) + C(third)"),
        "regression-poly": lambda: _regress("log(gappy) ~ poly(log(body_mass), 2)"),
        "regression-se": lambda: _regress(se="error"),
        "regression-trees": lambda: _regress(trees=_create_tree_pair()),
        "regression-binary": lambda: _regress("I(home_range > 5) ~ log(body_mass)", None),
        "regression-count": lambda: _regress("round(gappy) ~ log(body_mass)", None, family="count"),
        **{f"exact-{name}": lambda name=name: _evaluate_at_linspace(name, "exact") for name in ("Trend", *hidden)},
        "exact-HiddenRates(3,free)+noise": lambda: _evaluate_at_linspace("HiddenRates(3,free)+noise", "exact"),
        "exact-phases": lambda: _evaluate_model("HiddenRates", TWO_RATES, phases=phases),
        "exact-independent": lambda: _evaluate_at_linspace("HiddenRates(independent)", "exact", phases=phases),
        "exact-subclass": lambda: _evaluate_model(OwnRates(), TWO_RATES),
        **{f"grid-{name}": lambda name=name: _evaluate_at_linspace(name, 21) for name in grid_models},
        "grid-phases": lambda: _evaluate_model("HiddenRates", TWO_RATES, 21, phases=phases),
        "grid-bounds": lambda: _evaluate_model("BoundedBM", [0.3], 21, bounds=(0.01, 1000), root=(1, 20)),
        "grid-Diffusion": lambda: _evaluate_at_linspace(diffusion, 21),
        **{f"paper-{name}": lambda name=name: _evaluate_at_linspace(name, 21) for name in paper},
        "driven-DrivenRate": lambda: _evaluate_at_linspace("DrivenRate", 21, driver=_create_driver(levels=11)),
        "driven-DrivenOptimum": lambda: _evaluate_at_linspace("DrivenOptimum", 21, driver=_create_driver(levels=11)),
        "driven-Diffusion": lambda: _evaluate_at_linspace(
            _create_driven_diffusion(parameters), 21, driver=_create_driver(levels=11)
        ),
        "regression-hidden": lambda: _regress(model="HiddenRates", fixed={"switch": 0.02}, starts=1),
        "regression-outliers": lambda: _regress(model="BM+outliers"),
        "regression-default": lambda: _regress(model=None),
        **{f"exact-{name}": lambda name=name: _fit_gaussian(name) for name in heavy_tailed},
        "exact-HiddenRates+outliers": lambda: _evaluate_model("HiddenRates+outliers", [*TWO_RATES, 0.3, 0.04, 2.0]),
        **{f"multivariate-{name}": lambda name=name: _fit_multivariate(name) for name in multivariate},
        **{
            f"multivariate-{name}": lambda name=name: _fit_multivariate(name, regimes=_paint_carnivores())
            for name in painted[:2]
        },
        "multivariate-default": lambda: _fit_multivariate(None),
        "multivariate-predictors": lambda: _fit_multivariate("BM", TRAITS.assign(size=SIZE), on="size"),
        "multivariate-missing": lambda: _fit_multivariate("BM", with_missing, se={"body_mass": 0.5}),
    }


def compute_derived_values(result):
    """Compute values that are derived from a saved file and not stored in it."""
    values = {"name": result.name, "n": result.n, "k": result.k, "log_likelihood": result.log_likelihood}
    if hasattr(result, "coefficients"):
        table = result.coefficients
        return values | {
            "terms": list(table.index),
            "estimates": table["estimate"].tolist(),
            "errors": table["se"].tolist(),
            "residuals": result.residuals.iloc[:3].tolist(),
        }
    if hasattr(result, "rate_matrix"):
        values["rate_matrix"] = result.rate_matrix.to_numpy().ravel().tolist()
    return values | {"root": result.ancestral_states().iloc[0][["mean", "sd"]].tolist()}


def _record_release(release):
    for case_name, factory in _build_result_factories().items():
        path = SAVED_DIRECTORY / f"{release}-{case_name.replace('(', '-').replace(',', '-').replace(')', '')}.json"
        if path.exists():
            continue
        result = factory()
        line = json.dumps({"file": path.name, **compute_derived_values(result)})
        result.save(path)
        with EXPECTED_VALUES_PATH.open("a", encoding="utf-8") as file:
            file.write(line + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qbd.QBDWarning)
    _record_release(sys.argv[1])
