import pytest

from dendropy_qbd import Regimes, models
from dendropy_qbd.data.study import create_study
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import NAMES, resolve_model


def test_every_built_in_model_has_its_own_definition_and_a_source(mammals):
    study = create_study(mammals, "body_mass", transform="log", regimes=Regimes.from_ages(mammals, [30]), levels=101)
    driven = create_study(mammals, "body_mass", transform="log", driver="home_range")
    descriptions = [
        create_problem(driven if name.startswith(("Correlated", "Driven")) else study, resolve_model(name)).description
        for name in NAMES
    ]
    assert all(description.source for description in descriptions)
    assert len({description.definition for description in descriptions}) == len(descriptions)


def test_a_definition_follows_the_options():
    definition = models.HiddenRegimes(3, vary=["alpha", "theta"], switching="free").description.definition
    assert "3 regimes, each with its own strength of attraction and optimum" in definition
    assert "a rate for each direction" in definition


@pytest.mark.parametrize("regime", ["a_b", "theta", "1"])
def test_a_role_does_not_depend_on_the_name_of_a_regime(regime):
    optima = [p for p in models.HiddenOptima([regime, "other"]).parameters if p.role is Role.OPTIMUM]
    assert [p.regime for p in optima] == [regime, "other"]


def test_custom_model_infers_no_role_or_hypothesis_from_names():
    custom = models.Custom(lambda alpha: ([[alpha]], [[alpha]], [[0]]), [models.Parameter("alpha", "rate")], name="OU")
    assert custom.parameters[0].role is None
    assert custom.description.hypothesis.description == "the model OU"
