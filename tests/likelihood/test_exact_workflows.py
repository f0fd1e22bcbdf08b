"""All that a result does, with `levels="exact"`."""

import io
import pickle

import dendropy
import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from dendropy_qbd import (
    QBDTraitModel,
    compare,
    fit_trees,
    likelihood_ratio_test,
    load_result,
    plot,
    read_tree,
    simulate,
)
from dendropy_qbd.cli import main

from ..support import parse_newick

pytestmark = pytest.mark.filterwarnings("ignore:.*has not converged")

TREE = "(((a:0.4,b:0.5):0.6,(c:0.3,d:0.7):0.4):0.5,((e:0.6,f:0.2):0.5,(g:0.9,h:0.8):0.3):0.4);"
VALUES = {"a": 0.1, "b": 0.25, "c": 0.42, "d": 0.3, "e": 2.6, "f": 1.2, "g": 3.4, "h": 0.9}
PHASES = {"a": "calm", "c": "calm", "e": "wild", "g": "wild"}
CASES = {
    "rates": ("HiddenRates", {}, [0.1, 1.5, 0.4]),
    "trends": ("HiddenTrends", {"se": 0.1}, [0.5, -0.4, 0.6, 0.4]),
    "optima": ("HiddenOptima", {"stem": 0.2}, [0.5, 0.8, 0.3, 2.0, 0.4]),
    "regimes": ("HiddenRegimes", {}, [0.2, 0.8, 0.8, 0.3, 2.0, 0.4]),
    "observed phases": ("HiddenRates", {"phases": PHASES}, [0.1, 1.5, 0.4]),
    "BM with phases": ("BM", {"phases": PHASES}, [0.8, 0.4]),
    "OU with a range": ("OU", {"trait": VALUES | {"a": (0.0, 0.3)}}, [0.8, 0.5, 1.0]),
    "Trend with a range": ("Trend", {"trait": VALUES | {"a": (0.0, 0.3)}}, [0.8, 0.2]),
}


def build_exact_model(name, trait=VALUES, **options):
    return QBDTraitModel(parse_newick(TREE), trait, name, levels="exact", **options)


def get_state_table(result):
    return result.ancestral_states().drop(columns="node")


@pytest.fixture(scope="module", params=CASES)
def result(request):
    name, options, params = CASES[request.param]
    evaluated = build_exact_model(name, **options).evaluate(params)
    assert evaluated.name == name
    return evaluated


@pytest.fixture(scope="module")
def rates_fit():
    return build_exact_model("HiddenRates").fit(fixed={"switch": 0.3}, starts=2)


def test_posteriors_draws_and_table_agree(result):
    states = result.ancestral_states()
    values, phases = result.draw_states(1000, rng=0)
    assert (abs(values.mean(axis=1) - states["mean"]) <= 0.15 * states["sd"] + 1e-9).all()
    first = states.filter(like="phase_").iloc[:, 0]
    assert_allclose((phases.astype(str) == first.name.removeprefix("phase_")).mean(axis=1), first, atol=0.07)
    posterior = result.posterior(1)
    assert_allclose(posterior.sum(axis=0), states.filter(like="phase_").iloc[1], atol=1e-4)
    assert posterior.sum(axis=1) @ result.grid.centres == pytest.approx(states["mean"][1], abs=0.02)


def test_saving_and_pickling(result, tmp_path):
    result.save(tmp_path / "fit.json")
    copies = load_result(tmp_path / "fit.json"), load_result(tmp_path / "fit.json", model=result.name)
    for copy in (*copies, pickle.loads(pickle.dumps(result))):
        assert copy.summary() == result.summary()
        assert_frame_equal(get_state_table(copy), get_state_table(result))


def test_annotating_and_writing(result, tmp_path):
    root = result.ancestral_states().iloc[0]
    result.write(tmp_path / "tree.nex")
    for tree in (read_tree(tmp_path / "tree.nex"), result.annotate(parse_newick(TREE))):
        assert float(tree.seed_node.annotations.get_value("trait_median")) == pytest.approx(root["median"])


def test_simulating_from_a_result(result):
    history = result.simulate(rng=1)
    assert history.tips.equals(result.simulate(rng=1).tips)
    assert history.tips.nunique() == len(VALUES)
    assert list(result.simulate(parse_newick("(x:1,y:2);"), rng=1).tips.index) == ["x", "y"]


@pytest.mark.long
def test_figures(rates_fit):
    for figure in (
        plot.ancestral_tree,
        plot.phase_tree,
        plot.tip_values,
        plot.phenogram,
        plot.posterior,
        plot.histogram,
    ):
        ax = figure(rates_fit)
        ax.figure.savefig(io.BytesIO(), format="svg")
        assert ax.has_data()
    assert plot.profile(rates_fit, "sigma2_2").has_data()
    plt.close("all")


def test_a_simulation_has_the_models_variance():
    star = parse_newick("(" + ",".join(f"t{tip}:1" for tip in range(2000)) + ");")
    history = simulate(star, "HiddenRates", [1.0, 3.0, 50.0], levels="exact", rng=0)
    assert history.nodes["value"][0] == 0
    assert history.tips.var() == pytest.approx(2.0, rel=0.1)


def test_a_simulation_starts_at_the_optimum_of_its_phase():
    for seed in range(4):
        root = simulate(
            parse_newick(TREE), "HiddenOptima", [0.5, 0.8, 30, 40, 0.4], levels="exact", rng=seed
        ).nodes.iloc[0]
        assert root["value"] == pytest.approx({1: 30, 2: 40}[root["phase"]])


def test_an_interval_ends_where_the_profile_has_fallen(rates_fit):
    interval = rates_fit.intervals("sigma2_2").loc["sigma2_2"]
    assert interval["lower"] < interval["estimate"] < interval["upper"]
    assert rates_fit.profile("sigma2_2", [interval["upper"]]).iloc[0] == pytest.approx(
        rates_fit.log_likelihood - 1.92, abs=0.03
    )
    assert rates_fit.standard_errors()["sigma2_2"] > 0


def test_bootstrap_and_ratio_test(rates_fit):
    assert np.isfinite(rates_fit.bootstrap(2, n_jobs=1)["log_likelihood"]).all()
    test = likelihood_ratio_test(build_exact_model("BM").fit(), rates_fit, 2, n_jobs=1)
    assert test.statistic > 0
    assert (test.simulated > -1e-3).all()


def test_the_default_comparison():
    comparison = compare(parse_newick(TREE), VALUES, levels="exact", starts=2)
    table = comparison.table
    base_models = {"BM": 2, "OU": 3, "HiddenRates": 4, "HiddenOptima": 5}
    noisy = {f"{name}+noise": k + 1 for name, k in base_models.items()}
    heavy_tailed = {"BM+outliers": 5, "OU+outliers": 6, "Jumps": 4, "Jumps+noise": 5}
    assert table["k"].to_dict() == base_models | noisy | heavy_tailed | {"Trend": 3, "White": 2}
    values = table["log_likelihood"]
    assert values["HiddenRates"] > values["BM"] - 1e-3
    assert values["HiddenOptima"] > values["OU"] - 1e-3
    assert plot.comparison(comparison).has_data()
    plt.close("all")


def test_a_comparison_counts_observed_phases_once():
    table = compare(parse_newick(TREE), VALUES, ["BM", "HiddenRates"], levels="exact", phases=PHASES, starts=2).table
    assert table["k"].to_dict() == {"BM": 3, "HiddenRates": 4}
    assert table["log_likelihood"]["BM"] == pytest.approx(
        build_exact_model("BM", phases=PHASES).fit().log_likelihood, abs=1e-3
    )


def fit_two_trees(**options):
    trees = dendropy.TreeList([parse_newick(TREE), parse_newick(TREE)])
    return fit_trees(trees, VALUES, "HiddenRates", levels="exact", fixed={"switch": 0.3}, starts=2, **options)


@pytest.mark.long
def test_trees_on_processes(rates_fit):
    assert fit_two_trees(n_jobs=2)["log_likelihood"].tolist() == [rates_fit.log_likelihood] * 2


@pytest.mark.long
def test_trees_on_a_dask_cluster(rates_fit):
    distributed = pytest.importorskip("distributed", reason="the extra 'dask' is not installed")
    with (
        distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert fit_two_trees()["log_likelihood"].tolist() == [rates_fit.log_likelihood] * 2


@pytest.mark.long
def test_the_command_line(rates_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tree.nwk").write_text(TREE)
    pd.Series(VALUES, name="x").rename_axis("taxon").to_csv("x.csv")
    data = "tree.nwk --traits x.csv --trait x --levels exact"
    assert main(f"fit {data} --model HiddenRates --fixed switch=0.3 --starts 2 --out fit --figures none".split()) == 0
    assert load_result("fit/result.json").log_likelihood == rates_fit.log_likelihood
    assert main(f"fit {data} --model OU".split()) == 0
    assert "OU for x" in capsys.readouterr().out
    assert main(f"fit {data}".split()) == 1
    assert "QBD0 requires a grid" in capsys.readouterr().err
    params = "sigma2=1 alpha_1=1 alpha_2=2 theta=0 switch=1"
    assert (
        main(f"simulate tree.nwk --levels exact --model HiddenRegimes(alpha) --params {params} --seed 1".split()) == 0
    )
    assert len(pd.read_csv(io.StringIO(capsys.readouterr().out))) == len(VALUES)
