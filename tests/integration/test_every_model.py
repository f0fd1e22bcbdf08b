"""One list of checks for every registered model. A new model or suffix joins by being registered."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from dendropy_qbd import (
    Driver,
    GaussianTraitModel,
    ModelError,
    QBDTraitModel,
    Regimes,
    load_result,
    read_tree,
    regress,
    simulate,
)
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.models.parameter import DOMAINS
from dendropy_qbd.models.registry import NAMES, ONE_PHASE_MODELS, OUTLIERS, SUFFIXES

from ..reporting.pages import render_report
from ..support import mark_long, parse_newick

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")  # Most fits on ten tips emit warnings.

TREE = "(((a:1,b:0.7):0.6,(c:0.9,d:1.1,e:0.5):0.5):0.8,((f:1.2,g:0.8):0.7,((h:0.6,i:0.9):0.5,j:1.3):0.4):0.6);"
TABLE = pd.DataFrame(
    {
        "y": [3.1, 3.9, 2.2, 3.4, 2.7, 5.8, 4.6, 6.9, 5.3, 4.2],
        "x": [0.4, 1.3, 0.1, 0.6, 0.9, 1.1, 1.6, 2.3, 1.2, 1.9],
    },
    index=[*"abcdefghij"],
)
BOUNDS = (0, 9)
STEP = 1e-4
FAST_OPTIONS = {"starts": 1, "n_jobs": 1}
ENGINES = {
    "grid": (QBDTraitModel, {"levels": 9}),
    "no grid": (QBDTraitModel, {"levels": "exact"}),
    "gaussian": (GaussianTraitModel, {}),
}
MODEL_NAMES = [name + suffix for name in NAMES for suffix in ("", *SUFFIXES)]
# A suffix adds the same text to every report, so one model per family is enough.
FAMILIES = ("BM", "OUM", "BoundedOU", "Jumps", "HiddenRates", "DrivenRate", "QBD0")
REPORTED_MODELS = {*NAMES, *(name + suffix for name in FAMILIES for suffix in SUFFIXES)}
STANDALONE_CASES = [name if name in REPORTED_MODELS else mark_long(name)[0] for name in MODEL_NAMES]
# A regression refits the model without its most influential tips, which takes seconds for these.
SLOW_REGRESSIONS = ("HiddenOptima", "HiddenTrends", "HiddenRegimes", "Jumps+")
REGRESSION_CASES = [
    name if name in REPORTED_MODELS and not name.startswith(SLOW_REGRESSIONS) else mark_long(name)[0]
    for name in MODEL_NAMES
]


def call_with_required_inputs(call, tree, optional_inputs=("regimes", "driver")):
    """Run `call`, and retry with the inputs that its error names. Return the result and those inputs."""
    regimes = Regimes.from_clades(tree, {"late": ("f", "j")}, background="early")
    inputs = {"regimes": regimes, "driver": Driver(TABLE["x"], levels=5)}
    try:
        return call(), {}
    except ModelError as error:
        required_inputs = {
            name: inputs[name] for name in optional_inputs if " needs " in str(error) and f"{name}=" in str(error)
        }
        if not required_inputs:
            raise
    return call(**required_inputs), required_inputs


@functools.cache
def build_model(name, engine):
    """Return the model with its tree and options, or the `ModelError` that its constructor raised."""
    (model_class, options), tree = ENGINES[engine], parse_newick(TREE)
    optional_inputs = ("driver", "regimes") if model_class is QBDTraitModel else ("regimes",)
    try:
        model, required_inputs = call_with_required_inputs(
            functools.partial(model_class, tree, TABLE["y"], name, **options), tree, optional_inputs
        )
    except ModelError as error:
        return error
    return model, tree, options | required_inputs


def list_supported_engines(name):
    return [engine for engine in ENGINES if not isinstance(build_model(name, engine), ModelError)]


def is_equivalent_to_gaussian_engine(name, engine):
    """Return whether `engine` builds the same problem as `GaussianTraitModel`, whose outputs are checked instead."""
    if engine == "gaussian" or "gaussian" not in list_supported_engines(name):
        return False
    return type(build_model(name, engine)[0]._problem) is type(build_model(name, "gaussian")[0]._problem)


def check_error_message(error, name):
    """Check that `error` names the model or its missing input, and gives a remedy."""
    cause, _, remedy = str(error).partition(". ")
    assert name.partition("+")[0] in cause or "driver=" in cause
    assert remedy.startswith(("Use ", "Give "))


def check_fit(result, model):
    assert tuple(result.params.index) == model.parameter_names
    assert result.log_likelihood == pytest.approx(model.log_likelihood(result.params), abs=1e-6)
    assert result.log_likelihood > result.starts["log_likelihood"].max() - 1e-3
    assert result.aic == pytest.approx(2 * result.k - 2 * result.log_likelihood)
    assert result.converged or result.notes


def check_gradient(result, model):
    """Check the gradient at an interior point, because the estimates may be at a bound."""
    scales = [min(DOMAINS[parameter.kind][1], 1) or -1 for parameter in get_fit(result).problem.parameters]
    params = scales * np.linspace(0.4, 0.8, len(scales))
    steps = STEP * np.eye(len(params))
    differences = [model.log_likelihood(params + step) - model.log_likelihood(params - step) for step in steps]
    assert_allclose(model.gradient(params), np.divide(differences, 2 * STEP), rtol=1e-3, atol=1e-3)


def check_summary(result):
    summary = " ".join(result.summary().split())
    expected = [result.name, f"{result.log_likelihood:.4f}", *result.params.index, *result.notes]
    assert [fragment for fragment in expected if " ".join(fragment.split()) not in summary] == []


def check_simulation(draw):
    first, repeated, other = draw(rng=1), draw(rng=1), draw(rng=2)
    assert list(first.tips.index) == list(TABLE.index)
    assert np.isfinite(first.tips).all()
    assert np.isfinite(first.nodes["value"]).all()
    assert first.tips.equals(repeated.tips)
    assert not first.tips.equals(other.tips)


def check_storage(result, directory):
    result.save(directory / "fit.json")
    loaded = load_result(directory / "fit.json")
    assert loaded.summary() == result.summary()
    assert loaded.params.equals(result.params)
    assert_frame_equal(loaded.ancestral_states().drop(columns="node"), result.ancestral_states().drop(columns="node"))
    assert_allclose(loaded.simulate(rng=1).tips, result.simulate(rng=1).tips)


def check_annotation(result, directory):
    states = result.ancestral_states()
    assert ((states["lower"] <= states["median"]) & (states["median"] <= states["upper"])).all()
    result.write(directory / "tree.nex", prefix="p")
    for tree in (read_tree(directory / "tree.nex"), result.annotate(parse_newick(TREE), prefix="p")):
        assert_allclose([float(node.annotations.get_value("p_mean")) for node in tree], states["mean"], equal_nan=False)


def check_report(subject, directory, expected):
    text = " ".join(render_report(subject, directory).full_text.split())
    assert [fragment for fragment in [subject.name, *expected] if fragment not in text] == []


@pytest.fixture(autouse=True)
def _fast_reports(monkeypatch, no_figures):
    """Skip the figures, the profiles and most of the simulations, which have their own tests."""
    monkeypatch.setattr("dendropy_qbd.analyses.trait.report.checks._MAX_PROFILE_SECONDS", 0)
    monkeypatch.setattr("dendropy_qbd.analyses.trait.report.checks.REPLICATES", 20)


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_suffix_is_supported_by_the_engines_of_its_base_model(name):
    """The exception is "+outliers", which needs the exact engine."""
    base_name = name.partition("+")[0]
    engines = list_supported_engines(base_name)
    assert engines
    if name.endswith(OUTLIERS):
        engines = engines if base_name in ONE_PHASE_MODELS else ["no grid"] if base_name.startswith("Hidden") else []
    assert list_supported_engines(name) == engines


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", STANDALONE_CASES)
def test_standalone_fit(name, engine, tmp_path):
    if engine not in list_supported_engines(name):
        check_error_message(build_model(name, engine), name)
        return
    model, tree, options = build_model(name, engine)
    result = model.fit(**FAST_OPTIONS)
    assert result.name == name
    check_fit(result, model)
    check_gradient(result, model)
    check_simulation(functools.partial(simulate, tree, name, result.params, bounds=BOUNDS, **options))
    if name not in FAMILIES and is_equivalent_to_gaussian_engine(name, engine):
        expected = build_model(name, "gaussian")[0].log_likelihood(result.params)
        assert result.log_likelihood == pytest.approx(expected, abs=1e-6)
        return
    check_summary(result)
    check_simulation(result.simulate)
    check_storage(result, tmp_path)
    check_annotation(result, tmp_path)
    if name in REPORTED_MODELS:
        check_report(result, tmp_path, result.params.index)


@pytest.mark.parametrize("name", REGRESSION_CASES)
def test_regression_fit(name, tmp_path):
    tree = parse_newick(TREE)
    call = functools.partial(regress, tree, "y ~ x", TABLE, name, **FAST_OPTIONS)
    if all(engine == "grid" or "driver" in build_model(name, engine)[2] for engine in list_supported_engines(name)):
        with pytest.raises(ModelError) as excinfo:
            call()
        check_error_message(excinfo.value, name)
        return
    regression, _ = call_with_required_inputs(call, tree)
    intercept, slope = regression.coefficients["estimate"]
    assert regression.name == name
    assert_allclose(regression.residuals[TABLE.index], TABLE["y"] - intercept - slope * TABLE["x"], atol=1e-9)
    assert (regression.coefficients["se"] > 0).all() or regression.notes
    assert name in regression.summary()
    regression.save(tmp_path / "line.json")
    loaded = load_result(tmp_path / "line.json")
    assert loaded.summary() == regression.summary()
    assert_frame_equal(loaded.coefficients, regression.coefficients)
    assert_frame_equal(loaded.predict(), regression.predict())
    check_simulation(regression.residual_fit.simulate)
    check_annotation(regression.residual_fit, tmp_path)
    if name in REPORTED_MODELS:
        check_report(regression, tmp_path, regression.coefficients.index)
