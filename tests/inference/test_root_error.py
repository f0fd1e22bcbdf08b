import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel


def test_the_root_of_ou_has_the_error_of_its_optimum(mammals):
    model = GaussianTraitModel(mammals, "home_range", "OU", transform="log")
    fit = model.fit()
    theta_only_fit = model.fit(fixed=fit.params.drop("theta").to_dict())
    error = theta_only_fit.standard_errors()["theta"]
    root = fit.ancestral_states(transformed=True).iloc[0]
    assert root["mean"] == pytest.approx(fit.params["theta"])
    assert root["sd"] == pytest.approx(error, rel=1e-3)
    assert fit.posterior(0).max() < 0.5
    assert np.log(fit.draw_states(2000, rng=1)[0].loc[0]).std() == pytest.approx(error, rel=0.05)


def test_a_given_root_has_no_error(mammals):
    fit = GaussianTraitModel(mammals, "home_range", "OU", transform="log", root=10.0).fit()
    assert fit.ancestral_states(transformed=True)["sd"][0] == pytest.approx(0, abs=1e-12)
    assert fit.draw_states(5, rng=1)[0].loc[0].nunique() == 1
