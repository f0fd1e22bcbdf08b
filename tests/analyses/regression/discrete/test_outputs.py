import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

from dendropy_qbd import plot, regress

from ....support import parse_newick

TIP_COUNT = 300
NUMBER = r"(-?[\d.]*\d)"
NO_SIGNAL = {"binary": {"lambda": 0.0}, "count": {"sigma2": 0.0, "se": 0.0}}


@pytest.fixture(scope="module")
def simulated_data():
    """The linear predictor is 0.7 x, plus 0.8 in group b. `idle` and `kind` have no effect."""
    rng = np.random.default_rng(1)
    names = [f"t{index}" for index in range(TIP_COUNT)]
    table = pd.DataFrame({"x": rng.normal(size=TIP_COUNT), "idle": rng.normal(size=TIP_COUNT)}, names)
    table = table.assign(group=rng.choice(["a", "b"], TIP_COUNT, p=[0.6, 0.4]), kind=rng.choice(list("uvw"), TIP_COUNT))
    linear = 0.7 * table["x"] + 0.8 * (table["group"] == "b")
    table["effort"] = rng.uniform(1, 3, TIP_COUNT)
    table["binary"] = np.where(linear + rng.normal(size=TIP_COUNT) > 0, "yes", "no")
    table["count"] = rng.poisson(table["effort"] * np.exp(linear))
    pairs = ",".join(f"({a}:0.5,{b}:0.5):0.5" for a, b in zip(names[::2], names[1::2], strict=True))
    return parse_newick(f"({pairs});"), table


def fit_family(known, family, rhs):
    tree, table = known
    return regress(tree, f"{family} ~ {rhs}", table, family=family, fixed=NO_SIGNAL[family])


def get_summary_text(fit):
    return " ".join(fit.summary().split())


def extract_numbers(pattern, text):
    return [float(group) for group in re.search(pattern.replace("#", NUMBER), text).groups()]


@pytest.mark.parametrize(("family", "null_value"), [("binary", 0), ("count", 1)])
def test_no_effect_is_claimed_where_there_is_none(simulated_data, family, null_value):
    text = get_summary_text(fit_family(simulated_data, family, "x + group + idle + kind"))
    assert re.search(r"do not show that the [^.]* changes with idle", text)
    low, high = extract_numbers(r"As idle goes .*?interval # to #", text)
    assert low < null_value < high
    assert "the lowest and the highest" not in text


def test_probability_change_matches_true_value_and_predict(simulated_data):
    fit = fit_family(simulated_data, "binary", "x + group")
    text = get_summary_text(fit)
    assert "yes counts as 1, and no as 0" in text
    assert "The probability that binary is yes rises with x" in text
    start, end, before, after, low, high = extract_numbers(
        r"As x goes from # to # \(its quartiles\), with group at a, .*? from #% to #%.*?interval # to #", text
    )
    assert low < 100 * (norm.cdf(0.7 * end) - norm.cdf(0.7 * start)) < high
    predicted = fit.predict(pd.DataFrame({"x": [start, end], "group": "a"}))["mean"]
    assert [before, after] == pytest.approx(100 * predicted.to_numpy(), abs=0.1)
    low, high = extract_numbers(r"From a to b, with x at .*?interval # to #", text)
    baseline = 0.7 * simulated_data[1]["x"].median()
    assert low < 100 * (norm.cdf(baseline + 0.8) - norm.cdf(baseline)) < high


def test_a_ratio_of_counts_is_that_of_the_contrast(simulated_data):
    fit = fit_family(simulated_data, "count", "x + group + offset(log(effort))")
    ratio, low, high = extract_numbers(
        r"From a to b, the expected count is multiplied by # \(95% interval # to #", get_summary_text(fit)
    )
    contrast = fit.contrasts("group").iloc[0]
    assert [ratio, low, high] == pytest.approx(np.exp(-contrast[["estimate", "upper", "lower"]].to_numpy()), rel=0.005)
    assert low < np.exp(0.8) < high


@pytest.mark.parametrize("family", ["binary", "count"])
def test_the_curve_of_a_group_is_what_predict_gives(simulated_data, family):
    fit = fit_family(simulated_data, family, "x * group")
    x, y = plot.regression(fit, ax=Figure().add_subplot()).lines[1].get_data()
    assert y == pytest.approx(fit.predict(pd.DataFrame({"x": x, "group": "b"}))["mean"].to_numpy())


def test_the_diagnostics_show_the_residuals_of_influence(simulated_data):
    fit = fit_family(simulated_data, "binary", "x")
    points = plot.diagnostics(fit, ax=Figure().add_subplot()).collections[0].get_offsets()
    assert np.asarray(points) == pytest.approx(fit.influence()[["expected", "residual"]].to_numpy())


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(("family", "scale"), [("binary", "probit"), ("count", "log")])
def test_the_report_names_the_scale_and_its_call_repeats_the_fit(simulated_data, family, scale, tmp_path):
    fit = fit_family(simulated_data, family, "x * group")
    fit.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert f"Slope of x by group, on the {scale} scale" in page
    assert not re.search("least squares|residual_fit|normal quantiles|Leave the model out", page)
    call = re.search(r'<pre id="call">(.*?)\nqbd.plot', page, re.DOTALL)[1]
    namespace = {"tree": simulated_data[0], "data": simulated_data[1]}
    exec(call, namespace)
    assert namespace["fit"].log_likelihood == pytest.approx(fit.log_likelihood)
