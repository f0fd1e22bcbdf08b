"""Each way to paint regimes from the command line gives what the library gives."""

import io
import shlex

import pandas as pd
import pytest

from dendropy_qbd import GaussianTraitModel, Regimes, datasets, load_result, read_tree, simulate
from dendropy_qbd.cli import main

TRAIT = "--traits t.csv --trait home_range --transform log --jobs 1 --figures none"
CLADES = (
    "--clade carnivore U._maritimus P._leo --clade bear U._maritimus U._americanus "
    "--clade-stem 0.25 0.8 --background herbivore"
)
AGES = (20, 40, 60)
TREE, TRAITS = datasets.load("mammals_painted")


def fit_with_regimes(regimes):
    return GaussianTraitModel(TREE, "home_range", "BMS", regimes=regimes, transform="log").fit()


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TRAITS.to_csv("t.csv")
    datasets.load("mammals").tree.write(path="plain.nwk", schema="newick")
    maps = []
    for age in AGES:
        Regimes.from_ages(TREE, age, ["old", "new"]).write("map")
        maps.append((tmp_path / "map").read_text())
    (tmp_path / "maps").write_text("".join(maps))
    Regimes.from_tree(TREE).write("map")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.parametrize(
    ("flags", "regimes"),
    [
        ("map --regimes", Regimes.from_tree(TREE)),
        ("map --regimes simmap", Regimes.from_tree(TREE)),
        ("plain.nwk --regimes map", Regimes.from_tree(TREE)),
        (f"plain.nwk {CLADES}", Regimes.from_tree(TREE)),
        ("plain.nwk --ages 20 40", Regimes.from_ages(TREE, [20, 40])),
        ("plain.nwk --ages 40 --age-names old new", Regimes.from_ages(TREE, 40, ["old", "new"])),
        ("maps --tree-index 1 --regimes", Regimes.from_ages(TREE, 40, ["old", "new"])),
    ],
)
@pytest.mark.usefixtures("no_figures")
def test_fit_paints_as_the_library_does(cli, flags, regimes):
    assert cli(f"fit {flags} --model BMS {TRAIT} --out out")[0] == 0
    result, expected = load_result("out/result.json"), fit_with_regimes(regimes)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)
    assert set(dict(result.params)) == set(dict(expected.params))


@pytest.mark.long
@pytest.mark.usefixtures("no_figures")
def test_compare_adds_the_painted_models(cli):
    assert cli(f"compare map --regimes --model BM {TRAIT} --out out")[0] == 0
    assert {"BM", "BMS", "OUM", "OUMVA"} <= set(pd.read_csv("out/comparison.csv", index_col=0).index)


@pytest.mark.parametrize("flags", ["maps --regimes", "plain.nwk --regimes maps"])
def test_a_file_of_maps_gives_a_row_for_each(cli, flags):
    status, out, _ = cli(f"fit {flags} --all-trees --model BMS {TRAIT}")
    expected = [fit_with_regimes(Regimes.from_ages(TREE, age)).log_likelihood for age in AGES]
    assert status == 0
    assert pd.read_csv(io.StringIO(out))["log_likelihood"].tolist() == pytest.approx(expected, abs=1e-5)


def test_simulate_takes_an_annotation(cli, tmp_path):
    (tmp_path / "small").write_text("((a[&h=p]:1,b[&h=q]:1)[&h=p]:2,c[&h=q]:3);")
    status, out, _ = cli("simulate small --regimes h --model BMS --params sigma2_p=1 sigma2_q=9 --root 0 --seed 1")
    tree = read_tree("small")
    regimes = Regimes.from_tree(tree, "h")
    expected = simulate(tree, "BMS", {"sigma2_p": 1, "sigma2_q": 9}, regimes=regimes, root=0.0, rng=1)
    assert status == 0
    assert pd.read_csv(io.StringIO(out)).iloc[:, 1].tolist() == pytest.approx(expected.tips.tolist())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("map --model OUM", "Give --regimes, --clade or --ages"),
        ("map --regimes --model BM", "BM takes no regimes"),
        ("plain.nwk --regimes --model OUM", "no SIMMAP segments"),
        ("plain.nwk --regimes maps --model OUM", "holds 3 maps"),
        ("plain.nwk --regimes lost.simmap --model OUM", "'lost.simmap' is neither a file nor"),
        ("plain.nwk --clade cats P._leo Felix --model OUM", "'Felix'"),
        ("plain.nwk --ages 20 --background old --model OUM", "--background needs --clade"),
    ],
)
def test_bad_regimes_are_explained(cli, flags, message):
    status, _, err = cli(f"fit {flags} {TRAIT}")
    assert status == 1
    assert message in err
