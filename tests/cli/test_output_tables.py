import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import FitResult, LimitError, compare, datasets, fit_tree_sample, load_result, read_tree, read_trees
from dendropy_qbd.analyses.trait.report import checks
from dendropy_qbd.cli import main

HOME_RANGE_FLAGS = "--example mammals --trait home_range --transform log --jobs 1 --figures none --out out"
pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_parameters_have_errors_intervals_and_half_lives(cli, monkeypatch):
    status, out, err = cli(f"fit {HOME_RANGE_FLAGS} --model OU --adequacy")
    table, result = pd.read_csv("out/parameters.csv", index_col=0), load_result("out/result.json")
    assert (status, "--calibrated" in err, "warning" in err, "slope_on_depth" in out) == (0, True, False, True)
    assert table[["estimate", "lower", "upper"]].to_numpy() == pytest.approx(result.intervals().to_numpy())
    assert table["se"].tolist() == pytest.approx(result.standard_errors().tolist())
    alpha = table.loc["alpha"]
    assert (alpha["half_life"] * alpha["estimate"], alpha["half_life_lower"] * alpha["upper"]) == pytest.approx(
        (math.log(2), math.log(2))
    )
    assert (table["half_life"].count(), set(table["interval"])) == (1, {"profile"})
    assert pd.read_csv("out/adequacy.csv")["p_value"].tolist() == pytest.approx(
        result.adequacy(rng=0)["p_value"].tolist()
    )

    monkeypatch.setattr(checks, "_MAX_PROFILE_SECONDS", 0)
    assert "from the curvature" in cli(f"fit {HOME_RANGE_FLAGS} --model BM")[2]
    approximate = pd.read_csv("out/parameters.csv").iloc[0]
    assert approximate["interval"] == "curvature"
    assert approximate["upper"] / approximate["estimate"] == pytest.approx(math.exp(1.96 * math.sqrt(2 / 49)), rel=0.01)


def test_the_tables_and_the_report_share_one_computation(cli, monkeypatch, tmp_path):
    calls = []
    for name in ("intervals", "adequacy"):
        method = getattr(FitResult, name)
        monkeypatch.setattr(FitResult, name, lambda *a, m=method, **k: calls.append(m.__name__) or m(*a, **k))
    cli(f"compare {HOME_RANGE_FLAGS} --levels exact --model BM OU --adequacy --seed 3")
    assert calls == ["intervals", "adequacy"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert f"{pd.read_csv('out/parameters.csv')['upper'][0]:.4g}" in page
    assert f"{pd.read_csv('out/adequacy.csv')['upper'][0]:.4g}" in page


def test_calibrated_intervals_are_printed_and_written(cli, monkeypatch):
    monkeypatch.setattr("dendropy_qbd.cli._REPLICATES", 19)
    out = cli(f"fit {HOME_RANGE_FLAGS} --model BM --calibrated --seed 2")[1]
    expected = load_result("out/result.json").intervals(calibrated=True, replicates=19, rng=2, n_jobs=1)
    row = pd.read_csv("out/parameters.csv").iloc[0]
    assert (row["interval"], row["upper"]) == ("calibrated", pytest.approx(expected["upper"].iloc[0]))
    assert f"{row['upper']:.4g}" in out
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert f"{row['upper']:.4g}" in page
    assert "calibrated=True, replicates=19, rng=2" in page


def test_a_model_with_every_parameter_fixed_has_no_intervals(cli):
    assert cli(f"fit {HOME_RANGE_FLAGS} --model BM --fixed sigma2=1")[0] == 0
    assert pd.read_csv("out/parameters.csv").iloc[0].dropna().tolist() == ["sigma2", 1]


def test_a_comparison_writes_averaged_ancestors_that_name_their_clades(cli):
    cli(f"compare {HOME_RANGE_FLAGS} --levels exact --model BM OU")
    comparison = compare(datasets.load("mammals").tree, "home_range", ["BM", "OU"], levels="exact", transform="log")
    averaged, best = pd.read_csv("out/averaged_ancestors.csv"), pd.read_csv("out/ancestors.csv")
    assert averaged["upper"].tolist() == pytest.approx(comparison.ancestral_states()["upper"].tolist())
    assert list(best.columns) == [*comparison.best.ancestral_states().columns, "age", "n_tips", "tip_a", "tip_b"]
    assert comparison.best.ancestor(*averaged.loc[5, ["tip_a", "tip_b"]]).name == 5


def test_shifts_are_keyed_by_the_numbers_of_the_ancestors(cli):
    cli(f"fit {HOME_RANGE_FLAGS} --model OUM --clade =hunter U._maritimus P._leo --clade-stem 0.5")
    first_shift, nodes = pd.read_csv("out/shifts.csv").iloc[0], pd.read_csv("out/ancestors.csv", index_col="node")
    assert (first_shift["probability"], first_shift["to"]) == (1, "'=hunter")
    assert nodes.loc[first_shift["node"], ["tip_a", "tip_b"]].tolist() == first_shift[["tip_a", "tip_b"]].tolist()


def test_failure_of_shifts_keeps_the_other_outputs(cli, tmp_path, monkeypatch):
    def raise_limit_error(_):
        raise LimitError("Too fast.")

    monkeypatch.setattr(FitResult, "shifts", raise_limit_error)
    status, _, err = cli(f"fit {HOME_RANGE_FLAGS} --model BMS --clade hunter U._maritimus P._leo")
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert (status, "There is no shifts.csv. Too fast." in err) == (0, True)
    assert names & {"shifts.csv", "report.html"} == {"report.html"}


def test_all_trees_pools_on_a_target(cli, tmp_path):
    (tmp_path / "trees").write_text("((a:1,b:1):1,(c:1,d:1):1);\n(((a:1,b:1):1,c:2):1,d:3);")
    (tmp_path / "target").write_text("((b:1,a:1):1,(c:1,d:1):1);")
    (tmp_path / "x.csv").write_text("taxon,x\na,1\nb,2\nc,4\nd,7\n")
    command = "fit trees --traits x.csv --model BM --all-trees --jobs 1 --target target"
    assert "needs --all-trees and --out" in cli(command)[2]
    assert cli(f"{command} --out out")[:2] == (0, (tmp_path / "out" / "trees.csv").read_text())
    trait = {"a": 1, "b": 2, "c": 4, "d": 7}
    expected = fit_tree_sample(read_trees("trees"), trait, "BM", target=read_tree("target"), n_jobs=1)
    table = pd.read_csv("out/ancestors.csv")
    assert np.allclose(table["upper"], expected.ancestral_states()["upper"])
    assert (table["support"][4], table["age"][4], table["tip_a"][4]) == (0.5, 1, "c")
    assert "x_support=0.5" in (tmp_path / "out" / "ancestors.nex").read_text()
