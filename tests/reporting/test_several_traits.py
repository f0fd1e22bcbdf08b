"""What the report on several traits says."""

import numpy as np
import pandas as pd

from dendropy_qbd import Regimes, datasets, load_result, multivariate, simulate
from dendropy_qbd.analyses.multivariate.report.methods import _DEFINITIONS, get_base_name
from dendropy_qbd.optimize.multivariate.fitter import MODEL_NAMES

from ..compatibility.release_results import SAVED_DIRECTORY
from .pages import render_report


def simulate_brownian_traits(tree, count):
    return pd.DataFrame({f"t{seed}": simulate(tree, "BM", {"sigma2": 1.0}, rng=seed).tips for seed in range(count)})


def test_unrelated_traits_make_no_finding(mammals, tmp_path, no_figures):
    page = render_report(multivariate(mammals, simulate_brownian_traits(mammals, 4), ["BM", "OU"]), tmp_path)
    assert "No pair of traits clearly evolves together." in page.text["finding"]
    assert not {"notes", "terms", "shifts", "shared"} & set(page.text)
    assert not any(word in page.text["methods"] for word in ("noise", "missing", "painted", "mixtures", "hidden"))


def test_names_stay_text_and_the_call_gives_the_fit_again(tmp_path):
    tree, traits = datasets.load("mammals")
    name = "<script>$a_$')"
    traits = traits.assign(**{name: traits["home_range"] * np.exp(np.random.default_rng(0).normal(0, 0.3, 49))})
    traits.iloc[2, 1] = -99
    regimes = Regimes.from_clades(tree, {"dogs": ("U._maritimus", "C._lupus")}, background="others")
    options = {"on": "log(body_mass)", "transform": "log", "se": 0.01, "missing": [-99], "regimes": regimes}
    fit = multivariate(tree, traits, ["BM", "BMS"], **options)
    page = render_report(fit, tmp_path)
    assert (page.tags["script"], page.tags["img"]) == (0, 2)
    assert f"home_range and {name} clearly evolve together once log(body_mass) is allowed for" in page.text["finding"]
    assert "vary with log(body_mass) (p < 0.001)" in page.text["finding"]
    for phrase in ("1 missing value", "delta method", "painted regimes (", "from the likelihood ratio"):
        assert phrase in page.text["methods"]
    variables = {"tree": tree, "traits": traits, "regimes": regimes}
    exec(page.text["call"], variables)
    pd.testing.assert_frame_equal(variables["fit"].table, fit.table)


def test_a_shift_is_named_only_where_regimes_beat_one_rate(mammals, tmp_path, no_figures):
    page = render_report(load_result(next(SAVED_DIRECTORY.glob("*-multivariate-hidden-*"))), tmp_path)
    assert "One branch stands out" in page.text["finding"]
    assert "slower to faster" in page.text["shifts"]
    assert "mixtures of normals" in page.text["methods"]
    page = render_report(multivariate(mammals, simulate_brownian_traits(mammals, 1), "HiddenRates"), tmp_path)
    assert "do not clearly favour regimes over BM" in page.text["finding"]


def test_every_model_has_its_sentence():
    assert set(map(get_base_name, MODEL_NAMES)) == set(_DEFINITIONS)
