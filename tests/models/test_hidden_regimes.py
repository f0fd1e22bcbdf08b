import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import ModelError, QBDTraitModel, load_result
from dendropy_qbd.models import HiddenRegimes
from dendropy_qbd.models.registry import resolve_model

from ..likelihood.naive import compute_numerical_gradient
from ..support import EDGE_CASE_TREES, VALUES, parse_newick

MODELS = [
    HiddenRegimes(),
    HiddenRegimes(vary="sigma2"),
    HiddenRegimes(4, vary=["theta", "alpha"]),
    HiddenRegimes(3, vary=["sigma2", "alpha", "theta"], switching="free"),
]


def build_trait_model(model, **options):
    return QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, model, levels=15, **options)


def draw_params(model):
    values = np.random.default_rng(0).uniform(0.2, 1.0, len(model.parameters))
    return {parameter.name: value for parameter, value in zip(model.parameters, values, strict=True)}


def test_model_and_parameter_names():
    assert build_trait_model("HiddenRegimes").parameter_names == (
        "sigma2_1",
        "sigma2_2",
        "alpha",
        "theta_1",
        "theta_2",
        "switch",
    )
    assert MODELS[-1].name == "HiddenRegimes(3, sigma2+alpha+theta, free)"
    observed = build_trait_model(HiddenRegimes(vary=["alpha"]), phases={"a": "wet", "b": "dry"})
    assert observed.parameter_names == ("sigma2", "alpha_dry", "alpha_wet", "theta", "switch")


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_name_gradient_and_saving(model, tmp_path):
    assert resolve_model(model.name).parameters == model.parameters
    trait_model, params = build_trait_model(model), draw_params(model)
    expected = compute_numerical_gradient(trait_model.log_likelihood, list(params.values()))
    assert_allclose(trait_model.gradient(params), expected, rtol=1e-5, atol=1e-7)
    trait_model.evaluate(params).save(tmp_path / "fit.json")
    assert load_result(tmp_path / "fit.json").params.to_dict() == params


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_nested_models_and_sorting_keep_the_likelihood(model):
    trait_model, params = build_trait_model(model), draw_params(model)
    for simpler, embed in model.list_nested_models():
        embedded = params | embed(draw_params(simpler))
        value = trait_model.log_likelihood([embedded[name] for name in params])
        assert value == pytest.approx(build_trait_model(simpler).log_likelihood(draw_params(simpler)), abs=1e-9)
    ordered = model.sort_phases(np.array(list(params.values())))
    assert trait_model.log_likelihood(ordered) == pytest.approx(trait_model.log_likelihood(params), abs=1e-9)
    assert (np.diff(model.build_process(ordered).theta) >= 0).all()


def test_nested_models_of_the_default():
    names = {simpler.name for simpler, _ in HiddenRegimes().list_nested_models()}
    assert names == {"BoundedOU", "HiddenOptima", "HiddenRates", "HiddenRegimes(sigma2)"}


@pytest.mark.parametrize("vary", [[], ["trend"], 3])
def test_a_bad_vary_is_refused(vary):
    with pytest.raises(ModelError, match="sigma2"):
        HiddenRegimes(vary=vary)
