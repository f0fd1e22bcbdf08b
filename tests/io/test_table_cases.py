"""Irregular tables, each compared with the fit of the same data in a clean table."""

import io
import math
import sys
import zipfile
from pathlib import Path

import dendropy
import numpy as np
import openpyxl
import pandas as pd
import pytest

from dendropy_qbd import (
    FileError,
    GaussianTraitModel,
    QBDTraitModel,
    QBDWarning,
    TraitError,
    compare,
    fit_trees,
    load_result,
    read_traits,
    read_tree,
)
from dendropy_qbd.cli import main

pytestmark = pytest.mark.filterwarnings("error::dendropy_qbd.QBDWarning")

CASES = Path(__file__).parent.parent / "data" / "cases"
TREE = read_tree(CASES / "clean.nwk")
MASS = {"Aus_bus": 1.2, "Aus_cus": 1.9, "Dus_eus": 4.4, "Dus_fus": 4.1, "Gus_hus": 2.8, "Gus_ius": 3.5}
WITH_MISSING = MASS | {"Dus_fus": None}


def compute_log_likelihood(trait, tree=TREE, **options):
    return GaussianTraitModel(tree, trait, **options).log_likelihood([0.4])


def write_input(tmp_path, text, name="input.txt"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


def write_nexus_matrix(tmp_path, settings, rows, labels="mass"):
    head = f"#NEXUS\nbegin data; dimensions nchar={len(labels.split())}; format datatype=continuous {settings};"
    return write_input(tmp_path, f"{head} charlabels {labels}; matrix\n{rows}\n; end;")


def check_command_output(capsys, expected, *arguments):
    assert main(["fit", *map(str, arguments), "--model", "BM"]) == 0
    captured = capsys.readouterr()
    assert f"log-likelihood {expected.log_likelihood:.4f}, k = {expected.k}, n = {expected.n}" in captured.out
    return captured


@pytest.mark.parametrize("name", ["clean.csv", "genus-and-species.csv", "matrix.nexml", "merged.xlsx"])
@pytest.mark.parametrize("tree", [TREE, None])
def test_cases_that_hold_the_clean_data(name, tree, capsys):
    fit = QBDTraitModel(TREE, read_traits(CASES / name, tree=tree)["mass"], "BoundedBM").fit()
    assert (round(fit.log_likelihood, 4), fit.n) == (-8.6279, 6)
    assert fit.params["sigma2"] == pytest.approx(0.38224, abs=1e-5)
    expected = GaussianTraitModel(TREE, MASS).fit()
    check_command_output(capsys, expected, CASES / "clean.nwk", "--traits", CASES / name, "--trait", "mass")


def test_a_code_in_a_table_is_missing_unless_the_reader_is_told_otherwise():
    path = CASES / "missing-code.csv"
    with pytest.warns(QBDWarning, match="-999"):
        table = read_traits(path)
    assert (
        compute_log_likelihood(table["mass"])
        == compute_log_likelihood(read_traits(path, missing=-999)["mass"])
        == compute_log_likelihood(WITH_MISSING)
    )
    real = compute_log_likelihood(MASS | {"Dus_fus": -999}, missing="none")
    assert real < -1e5
    for missing in ("none", None, [], -1):
        assert compute_log_likelihood(read_traits(path, missing=missing)["mass"]) == real


@pytest.mark.parametrize("code", [-99, -999, -9999, -999.9, "-999.00", 9999, (-999, -999)])
def test_codes_in_a_mapping(code):
    with pytest.warns(QBDWarning, match="99.* code for missing"):
        assert compute_log_likelihood(MASS | {"Dus_fus": code}) == compute_log_likelihood(WITH_MISSING)


@pytest.mark.parametrize(
    "values", [[-999, -1200, -800, -20], [999, 3, 40, 700], [-999, -1000.2, -1000.4], [-99, -60, 5]]
)
def test_code_within_the_data_range_is_kept(values):
    assert GaussianTraitModel(TREE, dict(zip(MASS, values, strict=False))).evaluate([1.0]).n == len(values)


def test_codes_in_annotations_errors_and_skewed_traits(tmp_path):
    tree = read_tree(write_input(tmp_path, "[&R]((a[&x=1]:1,b[&x=-999]:1):1,(c[&x=2e6]:1,d[&x=40]:1):1);"))
    with pytest.warns(QBDWarning, match="-999"):
        assert compute_log_likelihood("x", tree) == compute_log_likelihood({"a": 1, "c": 2e6, "d": 40}, tree)
    errors = dict.fromkeys(MASS, 0.1) | {"Dus_fus": "ND"}
    assert compute_log_likelihood(MASS | {"Dus_fus": 0}, se=errors, missing=[0, "nd"]) == compute_log_likelihood(
        WITH_MISSING, se=0.1
    )


def test_codes_on_the_command_line(capsys):
    files = CASES / "clean.nwk", "--traits", CASES / "missing-code.csv"
    expected = GaussianTraitModel(TREE, WITH_MISSING).fit()
    assert check_command_output(capsys, expected, *files).err.count("-999") == 1
    assert "-999" not in check_command_output(capsys, expected, *files, "--missing", "-1", "-999").err
    real = GaussianTraitModel(TREE, MASS | {"Dus_fus": -999}, missing="none").fit()
    check_command_output(capsys, real, *files, "--missing", "none")


def test_names_split_across_columns(tmp_path):
    tree = read_tree(write_input(tmp_path, "[&R]((Aus_bus:1,Cus_bus:1):1,(Cus_dus_eus:1,Cus_dus_fus:1):1);", "tree"))
    path = write_input(tmp_path, "x,epithet,form,gen\n1,bus,,Aus\n2,bus,NA,Cus\n3,dus,eus,Cus\n4,dus,fus,Cus\n")
    assert read_traits(path, tree=tree)["x"].to_dict() == {
        "Aus bus": 1,
        "Cus bus": 2,
        "Cus dus eus": 3,
        "Cus dus fus": 4,
    }
    spaced = write_input(tmp_path, (CASES / "genus-and-species.csv").read_text().replace(",", " "))
    assert compute_log_likelihood(read_traits(spaced, tree=TREE)["mass"]) == compute_log_likelihood(MASS)
    assert list(read_traits(write_input(tmp_path, "Genus,Species,x\nAus,bus,1\nCus,bus,2\n")).index) == [
        "Aus bus",
        "Cus bus",
    ]


def test_specimens(capsys):
    column = read_traits(CASES / "specimens.csv")["mass"]
    with pytest.raises(TraitError, match=r"specimens=True \(--specimens\)"):
        compute_log_likelihood(column)
    with pytest.raises(TraitError, match="Leave out se"):
        compute_log_likelihood(column, specimens=True, se=0.1)
    errors = np.sqrt(0.03 / column.groupby(level=0).size())
    lists = column.groupby(level=0).agg(list).to_dict()
    assert [compute_log_likelihood(data, specimens=True) for data in (column, lists)] == pytest.approx(
        [compute_log_likelihood(MASS, se=errors)] * 2
    )
    expected = GaussianTraitModel(TREE, MASS, se=errors).fit()
    row = fit_trees([TREE], column, "BM", specimens=True, n_jobs=1).iloc[0]
    assert row["log_likelihood"] == pytest.approx(expected.log_likelihood)
    check_command_output(capsys, expected, CASES / "clean.nwk", "--traits", CASES / "specimens.csv", "--specimens")


def test_specimens_are_averaged_on_the_transformed_scale_and_saved(tmp_path):
    column = read_traits(CASES / "specimens.csv")["mass"]
    logs = np.log(column).groupby(level=0)
    variance = (logs.var() * (logs.size() - 1)).sum() / 4
    result = GaussianTraitModel(TREE, column, transform="log", specimens=True).evaluate([0.4])
    assert result.log_likelihood == pytest.approx(
        compute_log_likelihood(logs.mean(), se=np.sqrt(variance / logs.size())), abs=1e-12
    )
    result.save(tmp_path / "result.json")
    means = load_result(tmp_path / "result.json").ancestral_states()["mean"]
    assert means.tolist() == result.ancestral_states()["mean"].tolist()


def test_min_and_max_are_ranges(capsys):
    table = read_traits(CASES / "min-max.nex")
    ranges = {taxon: (round(mass - 0.2, 1), round(mass + 0.2, 1)) for taxon, mass in MASS.items()}
    assert table["mass"].tolist() == list(ranges.values())
    assert main(["fit", str(CASES / "min-max.nex"), "--model", "BoundedBM"]) == 0
    expected = QBDTraitModel(TREE, ranges, "BoundedBM").fit()
    assert f"log-likelihood {expected.log_likelihood:.4f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("items", "cell"),
    [
        ("average stderror", "({} 0.2)"),
        ("STDERROR MEDIAN", "(0.2, {})"),
        ("samplesize average variance", "(4 {} 0.16)"),
        ("min max average stderror", "0 9 {} 0.2"),
    ],
)
def test_items_give_values_and_errors(tmp_path, capsys, items, cell):
    path = write_nexus_matrix(
        tmp_path, f"items=({items})", "\n".join(f"{taxon} {cell.format(x)}" for taxon, x in MASS.items())
    )
    table = read_traits(path)
    assert (
        compute_log_likelihood(table["mass"])
        == compute_log_likelihood(table["mass"], se=table["mass_se"])
        == compute_log_likelihood(MASS, se=0.2)
    )
    assert compute_log_likelihood(table["mass"], se=0) == compute_log_likelihood(MASS)
    with pytest.warns(QBDWarning, match="changed since it was read"):
        compute_log_likelihood(np.log(table["mass"]))
    check_command_output(capsys, GaussianTraitModel(TREE, MASS, se=0.2).fit(), CASES / "clean.nwk", "--traits", path)


def test_interleaved_items_missing_values_and_individuals(tmp_path):
    path = write_nexus_matrix(tmp_path, "items=(min max) interleave", "a (1 2)\nb ?\n\na (3 3)\nb (4\n5)", "x y")
    assert read_traits(path).fillna(0).to_dict("list") == {"x": [(1, 2), 0], "y": [3, (4, 5)]}
    column = read_traits(write_nexus_matrix(tmp_path, "items=states", "a (1 2 4) b 5"))["mass"]
    assert list(column.items()) == [("a", 1), ("a", 2), ("a", 4), ("b", 5)]
    with pytest.raises(FileError, match="'b' needs the 2 ITEMS"):
        read_traits(write_nexus_matrix(tmp_path, "items=(min max)", "a (1 2)\nb (1 2 3)"))
    with pytest.warns(QBDWarning, match="without SAMPLESIZE"):
        read_traits(write_nexus_matrix(tmp_path, "items=(average variance)", "a (1 2)"))


@pytest.mark.parametrize("as_sequences", [False, True])
def test_nexml_from_dendropy(tmp_path, as_sequences):
    matrix = dendropy.ContinuousCharacterMatrix.from_dict({"a": [1.5, -2.0], "b": [3.0, 4e-3]})
    path = write_input(tmp_path, matrix.as_string("nexml", markup_as_sequences=as_sequences))
    assert read_traits(path).T.to_dict("list") == {"a": [1.5, -2.0], "b": [3.0, 4e-3]}


def test_one_nexml_file_on_the_command_line(capsys):
    check_command_output(capsys, GaussianTraitModel(TREE, MASS).fit(), CASES / "matrix.nexml", "--trait", "mass")


def write_formula_workbook(tmp_path, attribute, value):
    with zipfile.ZipFile(CASES / "formulas.xlsx") as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).decode().replace("><f>", f"{attribute}><f>").replace("<v />", value))
    return tmp_path / "new.xlsx"


def test_formulas_need_a_stored_value(tmp_path):
    with pytest.raises(FileError, match=r"'C3', 'C5'.*Open the file.*save it"):
        read_traits(CASES / "formulas.xlsx")
    for attribute, value in [("", "<v>0</v>"), (' t="str"', "")]:
        with pytest.raises(FileError, match="C3"):
            read_traits(write_formula_workbook(tmp_path, attribute, value))
    assert read_traits(write_formula_workbook(tmp_path, "", "<v>1.9</v>"))["mass"]["Aus_cus"] == 1.9
    assert math.isnan(read_traits(write_formula_workbook(tmp_path, ' t="str"', "<v></v>"))["mass"]["Aus_cus"])


def test_merged_cells(tmp_path):
    diets = ["seeds", "seeds", "insects", "insects", "insects", "seeds"]
    assert read_traits(CASES / "merged.xlsx")["diet"].tolist() == diets
    book = openpyxl.Workbook()
    for row in [["Masses"], ["species", "mass"], ["a", 1], [None, 2], ["b", 3]]:
        book.active.append(row)
    book.active.merge_cells("A1:B1")
    book.active.merge_cells("A3:A4")
    book.save(tmp_path / "book.xlsx")
    assert list(read_traits(tmp_path / "book.xlsx")["mass"].items()) == [("a", 1), ("a", 2), ("b", 3)]


@pytest.mark.parametrize("se", [None, pd.Series(np.linspace(0.1, 0.4, 6), index=list(MASS))])
def test_a_sampled_ancestor_is_a_tip_on_a_branch_of_no_length(tmp_path, se):
    tree = read_tree(CASES / "sampled-ancestor.nwk")
    text = "((Aus_bus:1,Aus_cus:1):2,((Dus_eus:0.5,Dus_fus:0.5):1.5,((Gus_ius:0.7,Gus_hus:0):0.5):0.8):1);"
    options = {"se": se, "phases": dict(zip(MASS, "aabbab", strict=True)), "n_jobs": 1}
    actual, expected = (
        compare(input_tree, MASS, ["BM"], **options) for input_tree in (tree, read_tree(write_input(tmp_path, text)))
    )
    assert actual.table["log_likelihood"].to_dict() == pytest.approx(
        expected.table["log_likelihood"].to_dict(), abs=1e-6
    )
    assert actual.best.n == 6
    assert "5 tips: 5 measured; 1 sampled ancestor;" in actual.summary()


def test_a_sampled_ancestor_in_annotations(tmp_path):
    tree = read_tree(write_input(tmp_path, "[&R](((a[&x=1]:1)f[&x=2]:1)95[&x=7]:1,b[&x=4]:1)r[&x=9];"))
    assert compute_log_likelihood("x", tree) == compute_log_likelihood({"a": 1, "b": 4}, tree, node_values={"f": 2})


@pytest.mark.parametrize(("terminal", "expected"), [(False, "Évoλ".encode()), (True, b"\xc9vo\\u03bb")])
def test_names_survive_a_windows_1252_stream(tmp_path, monkeypatch, terminal, expected):
    class Sink(io.BytesIO):
        def isatty(self):
            return terminal

    streams = {name: io.TextIOWrapper(Sink(), encoding="cp1252") for name in ("stdout", "stderr")}
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    table = write_input(tmp_path, (CASES / "clean.csv").read_text().replace("mass", "Évoλ") + "Stranger,1\n")
    assert main(["fit", str(CASES / "clean.nwk"), "--traits", str(table), "--model", "BM"]) == 0
    for stream in streams.values():
        stream.flush()
        assert expected in stream.buffer.getvalue()
