"""The call at the end of a report is run, and must give the same numbers."""

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, Regimes, compare, datasets, load_result, models
from dendropy_qbd.analyses.comparison.report import format_comparison_call
from dendropy_qbd.analyses.trait.report.call import format_call
from dendropy_qbd.inference.fit import get_fit

from .pages import render_report

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")

TREE = datasets.load("mammals").tree
NAMES = [tip.taxon.label for tip in TREE.leaf_nodes()]
DATA = {
    "tree": TREE,
    "trait": "body_mass",
    "se": {name: 0.1 + index / 100 for index, name in enumerate(NAMES)},
    "phases": {name: "ab"[index > 20] for index, name in enumerate(NAMES)},
    "node_values": {(NAMES[0], NAMES[5]): 50.0},
    "regimes": Regimes.from_ages(TREE, 30, ["old", "new\nline"]),
    "model_1": models.Custom(lambda rate: ([[rate]], [[rate]], [[0.0]]), [models.Parameter("rate")], name="mine"),
}


def build_qbd_model(model, **options):
    return QBDTraitModel(TREE, "body_mass", model, **{"transform": "log", "levels": 21} | options)


def build_gaussian_model(model, **options):
    return GaussianTraitModel(TREE, "body_mass", model, transform="log10", **options)


def compare_models(names, **options):
    return compare(TREE, "body_mass", names, transform="log", **options)


def execute_call(call, **overrides):
    variables = DATA | overrides
    exec(call, variables)
    return variables


RESULTS = {
    "search": lambda: build_qbd_model("BoundedOU", bounds=(1, 5000)).fit(
        "Nelder-Mead", starts=2, start={"sigma2": 0.2}, fixed={"alpha": 0.01}, rng=np.random.default_rng(3)
    ),
    "freed": lambda: build_qbd_model("QBD4").fit(
        starts=1, fixed={"alpha": None, "beta": 0.4} | {f"r{index}": 1.0 for index in range(1, 6)}
    ),
    "exact": lambda: build_qbd_model("HiddenRates+noise", levels="exact", se=0.5).evaluate([0.02, 0.2, 0.02, 0.1]),
    "exact BM": lambda: build_qbd_model("BM", levels="exact", root=(20, 300), stem=5).fit(),
    "named phases": lambda: build_qbd_model(models.HiddenRates(["b", "a"]), phases=DATA["phases"]).evaluate(
        [0.02, 0.2, 0.02]
    ),
    "independent": lambda: build_qbd_model("HiddenRates(independent)", phases=DATA["phases"]).evaluate(
        [0.02, 0.2, 0.02, 0.1]
    ),
    "root weights": lambda: build_qbd_model("QBD0(untied)", root=np.arange(21.0), bounds="observed").evaluate([1, 2]),
    "own model": lambda: build_qbd_model(DATA["model_1"]).evaluate([0.3]),
    "errors": lambda: build_gaussian_model("OU", se=DATA["se"], node_values=DATA["node_values"], root=100).fit(),
    "trend": lambda: build_gaussian_model("Trend", se="estimate").evaluate([0.02, 0.01, 0.1]),
    "painted": lambda: build_gaussian_model("BMS+noise", regimes=DATA["regimes"]).fit(),
    "row beside a character": lambda: compare_models(["BM"], levels=21, phases=DATA["phases"])["BM"],
}


@pytest.mark.parametrize("case", RESULTS)
def test_the_call_gives_the_result_again(case, tmp_path):
    result = RESULTS[case]()
    reproduced = execute_call(format_call(result))["result"]
    assert (reproduced.name, reproduced.k) == (result.name, result.k)
    assert reproduced.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-9)
    assert get_fit(reproduced).settings == get_fit(result).settings
    result.save(tmp_path / "saved.json")
    loaded = execute_call(format_call(load_result(tmp_path / "saved.json")))["result"]
    assert loaded.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-9)


MASSES = datasets.load("mammals").traits["body_mass"]
INPUT_CASES = {
    "codes": (dict(MASSES) | {NAMES[0]: 7.0, NAMES[1]: "nd", NAMES[2]: np.inf}, {"missing": [7, "ND", np.inf]}),
    "no codes": (dict(MASSES) | {NAMES[0]: -999.0}, {"missing": "none"}),
    "specimens": (pd.concat([MASSES, 1.2 * MASSES.iloc[:20]]), {"specimens": True}),
}


@pytest.mark.parametrize("case", INPUT_CASES)
def test_the_call_reads_the_data_as_they_were_read(case, tmp_path):
    trait, options = INPUT_CASES[case]
    result = GaussianTraitModel(TREE, trait, **options).fit()
    result.save(tmp_path / "saved.json")
    comparison = compare(TREE, trait, ["BM"], levels="exact", **options)
    reproduced = [
        execute_call(format_call(fit), trait=trait)["result"] for fit in (result, load_result(tmp_path / "saved.json"))
    ]
    for fit in (*reproduced, execute_call(format_comparison_call(comparison), trait=trait)["comparison"]["BM"]):
        assert (fit.n, fit.log_likelihood) == (result.n, pytest.approx(result.log_likelihood, abs=1e-9))


@pytest.mark.usefixtures("no_figures")
def test_the_call_in_the_page_gives_the_comparison_again(tmp_path):
    names = ["BM+noise", "OU", "OUM", "QBD0", DATA["model_1"]]
    comparison = compare_models(names, levels="exact", regimes=DATA["regimes"], fixed={"alpha": 0.02}, rng=7)
    page = render_report(comparison, tmp_path)
    reproduced = execute_call(page.text["call"])
    pd.testing.assert_frame_equal(reproduced["comparison"].table, comparison.table)
    assert f"{reproduced['intervals']['upper'].iloc[0]:.4g}" in page.text["parameters"]
    assert f"{reproduced['adequacy']['upper'].iloc[0]:.4g}" in page.text["features"]
    assert "random seed 7" in page.text["methods"]
    assert "alpha at 0.02" in page.text["methods"]


def test_call_refits_prefitted_results_and_keeps_their_names():
    other = Regimes.from_ages(TREE, 20, ["old", "young"])
    released = GaussianTraitModel(TREE, "body_mass", "OUMA", regimes=other, transform="log")
    candidates = {
        "null": "BM",
        "release": released.fit(fixed={"alpha_young": 0}, rng=2),
        "two rates": GaussianTraitModel(TREE, "body_mass", "BMS", regimes=DATA["regimes"], transform="log").fit(),
        "OU": "OU",
    }
    comparison = compare_models(candidates, levels="exact", fixed={"alpha": 0.02}, rng=7)
    call = format_comparison_call(comparison)
    painted = {"release": other, "two rates": DATA["regimes"]}
    first, second = (painted[name] for name in comparison if name in painted)
    reproduced = execute_call(call, regimes=first, regimes_2=second)["comparison"]
    pd.testing.assert_frame_equal(reproduced.table, comparison.table)
