"""The command `multivariate`."""

import pandas as pd
import pytest

from dendropy_qbd import Regimes, datasets, load_result, multivariate
from dendropy_qbd.cli import main

from ..support import get_dataset_paths

TREE_FILE = str(get_dataset_paths("mammals")[0])


def test_output_directory_matches_the_library(tmp_path, capsys):
    tree, table = datasets.load("mammals")
    table = table.assign(error=table["home_range"] / 10, diet=["meat", "grass"] * 24 + ["meat"], remark="none given")
    table.to_csv(tmp_path / "traits.csv")
    flags = "--columns body_mass home_range --transform body_mass=log home_range=log10 --se home_range=error --on diet"
    flags += " --model BMS --clade fast U._maritimus P._leo --figures svg"
    output_directory = tmp_path / "out"
    assert (
        main(
            [
                "multivariate",
                TREE_FILE,
                "--traits",
                str(tmp_path / "traits.csv"),
                *flags.split(),
                "--out",
                str(output_directory),
            ]
        )
        == 0
    )
    fit = multivariate(
        tree,
        table.drop(columns="remark"),
        "BMS",
        on="diet",
        transform={"body_mass": "log", "home_range": "log10"},
        se={"home_range": "error"},
        regimes=Regimes.from_clades(tree, {"fast": ("U._maritimus", "P._leo")}, background="background"),
    )
    assert capsys.readouterr().out.strip() == fit.summary() == load_result(output_directory / "result.json").summary()
    assert "MANOVA" in fit.summary()
    assert f"body_mass – home_range     {fit.correlations['estimate'][0]:.3f}" in fit.summary()
    pd.testing.assert_frame_equal(
        pd.read_csv(output_directory / "rate_matrix.csv", index_col=0), fit.rate_matrix, atol=1e-5
    )
    ancestors = pd.read_csv(output_directory / "ancestors.csv")
    assert ancestors[["node", "trait", "n_tips"]][:2].to_numpy().tolist() == [
        [0, "body_mass", 49],
        [0, "home_range", 49],
    ]
    for name in ("terms.csv", "shifts.csv", "rates.csv", "ancestors.nex", "phylomorphospace.svg", "report.html"):
        assert (output_directory / name).stat().st_size


@pytest.mark.parametrize(
    ("flags", "message"), [("--transform log sqrt", "TRAIT=VALUE"), ("--se body_mass=error", "no column 'error'")]
)
def test_bad_flags_are_explained(flags, message, capsys):
    assert main(["multivariate", "--example", "mammals", *flags.split()]) == 1
    assert message in capsys.readouterr().err
