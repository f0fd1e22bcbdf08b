"""Discrete characters, maps and tree samples in real-world formats. Each expected value is from a control file."""

import io
import re

import pandas as pd
import pytest

from dendropy_qbd.cli import main

from ..support import DATA

SIZE = "--traits size.csv --trait size"
POLYMORPHIC = "tree.nwk --traits polymorphic.csv --trait size --model BM --levels exact --phases"


@pytest.fixture
def cli(monkeypatch, capsys):
    monkeypatch.chdir(DATA / "characters")
    return lambda line: (main(["fit", *line.split(), "--jobs", "1"]), *capsys.readouterr())


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        *((f"{POLYMORPHIC} {column}", -26.6242) for column in ("bar", "amp", "braces", "parens", "slash", "plus")),
        ("two-matrices.nex --model BM --levels exact --phases habit", -26.6242),
        ("ouwie.nwk --traits ouwie.csv --trait X --model OUM --regimes label --tip-regimes Reg", -8.8244),
        ("ouwie-control.nex --traits ouwie.csv --trait X --model OUM --regimes Reg", -8.8244),
        (f"semicolons-control.simmap {SIZE} --model BMS --regimes", -14.3513),
        (f"semicolons.simmap {SIZE} --model BMS --regimes", -14.3513),
        (f"bracket-names.simmap {SIZE} --model BMS --regimes", -14.3513),
        (f"jump-history.nex {SIZE} --model BMS --regimes history", -14.3513),
        ("tie-elsewhere.simmap --traits tie-elsewhere.csv --model BMS --regimes", -13.5033),
        ("tie-elsewhere.simmap --traits tie-elsewhere-control.csv --model BMS --regimes", -13.5033),
    ],
)
def test_the_likelihood_is_that_of_the_control(cli, line, expected):
    status, out, err = cli(line)
    assert status == 0, err
    assert float(re.search(r"log-likelihood (\S+),", out)[1]) == pytest.approx(expected, abs=2e-4)
    assert "NOT CONVERGED" not in out


def test_the_summary_counts_the_states(cli):
    assert "(0: 10, 0 or 1: 3, 1: 7)" in cli(f"{POLYMORPHIC} amp")[1]


@pytest.mark.parametrize("file", ["unknown-regime.nex", "tied-regime.nex"])
def test_a_regime_that_is_not_known_is_refused(cli, file):
    status, _, err = cli(f"{file} {SIZE} --model BMS --regimes regime")
    assert status != 0
    assert re.search(r"sp\d\d.*--phases", err, re.DOTALL)


@pytest.mark.parametrize("burnin", ["2", "0.1"])
def test_a_burn_in_is_left_out(cli, burnin):
    _, out, err = cli(f"burnin.trees {SIZE} --model BM --all-trees --burnin {burnin}")
    control = cli(f"burnin-removed.nwk {SIZE} --model BM --all-trees")[1]
    actual_rates, expected_rates = (pd.read_csv(io.StringIO(text))["sigma2"] for text in (out, control))
    assert list(actual_rates) == pytest.approx(list(expected_rates))
    assert "unlike" not in err


def test_unremoved_burn_in_emits_a_warning(cli, tmp_path):
    err = cli(f"burnin.trees {SIZE} --model BM --all-trees --out {tmp_path}")[2]
    assert "unlike the rest" in err
    assert "are rare" in err
    assert (tmp_path / "ancestors.png").exists()
    assert "BM was fitted to 20 trees" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_most_credible_tree_has_common_clades(cli, tmp_path):
    cli(f"burnin.trees {SIZE} --model BM --all-trees --target mcc --figures none --out {tmp_path}")
    assert pd.read_csv(tmp_path / "ancestors.csv")["support"].min() > 0.5
