"""Formulas as R's users type them, against R's `model.frame` and `model.matrix`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import ModelError
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.matching import convert_columns, parse_formula

from ....io.test_interoperability import require_package, run_program

FORMULAS = Path(__file__).with_name("r_formulas.txt").read_text(encoding="utf-8").splitlines()
# R's columns are linearly dependent here. This package makes fewer, with the same span.
REDUNDANT_IN_R = ["y ~ g:h", "y ~ x + g:h"]
SCRIPT = """
library(splines); invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
data <- read.csv("table.csv", check.names = FALSE, encoding = "UTF-8")
for (text in readLines("formulas.txt", encoding = "UTF-8")) {
  frame <- model.frame(as.formula(text), data, drop.unused.levels = TRUE)
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  all <- cbind(as.numeric(rownames(frame)) - 1, as.numeric(model.response(frame)), offset,
               model.matrix(terms(frame), frame))
  cat(nrow(all), sprintf("%.17g", all), "\n")
}
"""


@pytest.fixture(scope="module")
def table():
    rng, row_count = np.random.default_rng(8), 90
    positive = ["x", "mass.g.", "X5.1_Mass", "lambda", "area km²", "body mass", "body mass dry"]
    choices = {"g": [*"abc"], "h": [*"uv"], "class": [*"pq"], "code": [1, 2, 3], "flies": [False, True]}
    columns = {name: rng.lognormal(size=row_count) for name in positive}
    columns |= {name: rng.normal(size=row_count) for name in ("y", "z", "gappy")}
    columns |= {name: rng.choice(levels, row_count) for name, levels in choices.items()}
    columns["gappy"][::7] = np.nan
    return pd.DataFrame(columns | {"p": rng.uniform(size=row_count)})


@pytest.fixture(scope="module")
def r_frames(table, tmp_path_factory):
    require_package(shutil.which("Rscript"), "r-cran-ape")
    directory, formulas = tmp_path_factory.mktemp("formulas"), FORMULAS + REDUNDANT_IN_R
    table.assign(flies=table["flies"].astype(str).str.upper()).to_csv(directory / "table.csv", index=False)
    (directory / "formulas.txt").write_text("\n".join(formulas) + "\n", encoding="utf-8")
    (directory / "frames.R").write_text(SCRIPT)
    lines = [np.array(line.split(), float) for line in run_program("Rscript", "frames.R", cwd=directory).splitlines()]
    return {text: line[1:].reshape(-1, int(line[0])) for text, line in zip(formulas, lines, strict=True)}


def build_design(text, table):
    formula = parse_formula(text, table)
    return Design(formula, convert_columns(formula, table, None))


@pytest.mark.parametrize("text", FORMULAS)
def test_rows_response_offset_and_columns_are_those_of_r(table, r_frames, text):
    design, (rows, response, offset, *columns) = build_design(text, table), r_frames[text]
    assert np.flatnonzero(design.used).tolist() == rows.tolist()
    assert_allclose([design.response, design.offset], [response, offset], atol=1e-10)
    # Within an interaction, R puts the variables in the order of their first use.
    indices = [np.abs(design.matrix.T - column).max(axis=1).argmin() for column in columns]
    assert sorted(indices) == list(range(design.matrix.shape[1]))
    assert_allclose(design.matrix.T[indices], columns, atol=1e-10)
    assert_allclose(design.build_matrix(design.rows[:3], strict=True), design.matrix[:3], atol=1e-10)


@pytest.mark.parametrize("text", REDUNDANT_IN_R)
def test_redundant_columns_are_left_out(table, r_frames, text):
    actual, expected = build_design(text, table).matrix.T, r_frames[text][3:]
    assert len(actual) == np.linalg.matrix_rank(expected) == np.linalg.matrix_rank(np.vstack([actual, expected]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ interaction(g, h)", "a:b"),
        ("cbind(y, z) ~ x", "one response at a time"),
        ("y ~ x + (1 | g)", r"x \+ group"),
        ("y ~ 1/x", r"I\(1/x\)"),
        ("y ~ 2 * x", "arithmetic in I"),
        ("y ~ 'x'", "backticks"),
        ("y ~ data$x", "name alone"),
        ("y ~ s(x)", r"ns\(x"),
        ("y ~ poly(x, z, degree = 2)", "Correct the formula"),
        ("y ~ ifelse(is.na(gappy), 0, gappy)", "fill in the column"),
        ("y ~ C(g, contr.treatment, base = 2)", r"contr.treatment\('b'\)"),
        ("y ~ C(g, contr.treatment(2))", "relevel"),
        ("y ~ I(ordered(g) > 'a')", "%in%"),
        ("y ~ x * offset(z)", r"x \+ offset\(z\)"),
        ("y ~ relevel(g, ref = 'q')", "'a', 'b', 'c'"),
        ("y ~ mean(x)", "a value for each tip"),
        ("y ~ I(0 < x < 1)", "unexpected"),
    ],
)
def test_unsupported_syntax_is_rejected_with_an_alternative(table, text, message):
    with pytest.raises(ModelError, match=message):
        build_design(text, table)
