import numpy as np
import pytest
from dendropy_qbd.chain import Grid, stationary_distribution
from numpy.testing import assert_allclose

from dendropy_qbd import ModelError, QBDTraitModel, TraitError, models, simulate
from dendropy_qbd.models import Parameter

from ..support import EDGE_CASE_TREES, LOG_MASS, VALUES, parse_newick


def build_trait_model(model, **options):
    return QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, model, levels=15, **options)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("QBD0", "rate"),
        ("QBD1", "lambda1 lambda2 lambda3 mu"),
        ("qbd4", "alpha beta r1 r2 r3 r4 r5"),
        ("Trend", "sigma2 trend"),
        ("BoundedOU", "sigma2 alpha theta"),
        ("HiddenRates", "sigma2_1 sigma2_2 switch"),
        ("HiddenOptima", "sigma2 alpha theta_1 theta_2 switch"),
        ("HiddenTrends(free)", "sigma2 trend_1 trend_2 switch_1_2 switch_2_1"),
        ("HiddenRates(3, symmetric)", "sigma2_1 sigma2_2 sigma2_3 switch_1_2 switch_1_3 switch_2_3"),
    ],
)
def test_parameter_names_and_order(name, expected):
    assert build_trait_model(name).parameter_names == tuple(expected.split())


@pytest.mark.parametrize(
    ("params", "message"),
    [([1, 2], "2 values for the 1"), ({"rat": 1}, "Did you mean 'rate'"), ([-1], "not negative"), ([np.nan], "finite")],
)
def test_bad_parameters(params, message):
    with pytest.raises(ModelError, match=message):
        build_trait_model("QBD0").log_likelihood(params)


@pytest.mark.parametrize("name", ["HidenRates", "QBD1(3)", "HiddenRates(1)", "HiddenRates(2, 3)", print], ids=str)
def test_bad_models(name):
    with pytest.raises(ModelError):
        build_trait_model(name)


def test_ou_has_a_normal_stationary_distribution():
    grid = Grid(-3, 3, 61)
    density = np.exp(-2.0 * (grid.centres - 0.5) ** 2 / 0.7)
    actual = stationary_distribution(models.BoundedOU().generator([0.7, 2.0, 0.5], grid))
    assert_allclose(actual.ravel(), density / density.sum(), rtol=1e-9)


def test_a_diffusion_can_restate_hidden_optima():
    kinds = {"alpha": "rate", "low": "value", "high": "value", "sigma2": "variance", "switch": "rate"}
    custom = models.Diffusion(
        lambda x, alpha, low, high: alpha * (np.array([low, high]) - x),
        lambda x, sigma2: sigma2,
        [Parameter(*pair) for pair in kinds.items()],
        switching=lambda switch: [[0, switch], [switch, 0]],
    )
    built_in = build_trait_model("HiddenOptima").log_likelihood([0.1, 0.8, 0.2, 0.7, 0.5])
    assert build_trait_model(custom).log_likelihood([0.8, 0.2, 0.7, 0.1, 0.5]) == pytest.approx(built_in, abs=1e-10)


def test_a_diffusion_is_in_itos_form():
    grid = Grid(1, 2, 40)
    model = models.Diffusion(lambda x: 0.0, lambda x, scale: scale * x**2, [Parameter("scale", "rate")])
    density = grid.centres**-2
    assert_allclose(stationary_distribution(model.generator([1.0], grid)).ravel(), density / density.sum())


def test_a_users_model_fits_like_the_built_in_one(mammals):
    def redraw(rate):
        return [[rate / 2] * 2, [0, 0]], [[0, 0], [rate / 2] * 2], np.zeros((2, 2))

    custom, built_in = (
        QBDTraitModel(mammals, "body_mass", m, **LOG_MASS).fit() for m in (models.Custom(redraw), "QBD0")
    )
    assert (custom.name, custom.log_likelihood) == ("redraw", pytest.approx(built_in.log_likelihood, abs=1e-8))
    assert_allclose(custom.ancestral_states()["mean"], built_in.ancestral_states()["mean"], rtol=1e-4)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (lambda a: ([[a]], [[a]]), "three blocks"),
        (lambda a: ([[a]], np.eye(2), [[0]]), "shape"),
        (lambda a: ([[-a]], [[a]], [[0]]), "not negative"),
    ],
)
def test_a_users_blocks_are_checked(blocks, message):
    with pytest.raises(ModelError, match=message):
        build_trait_model(models.Custom(blocks)).fit()


def test_observed_phases_keep_the_users_names(mammals):
    truth = simulate(mammals, "HiddenRates", [0.01, 0.5, 0.02], bounds=(-15, 15), root=0.0, rng=3)
    habitat = truth.phases.map({1: "sea", 2: "land"})
    fit = QBDTraitModel(mammals, truth.tips, "HiddenRates", phases=habitat, levels=201).fit(starts=2, n_jobs=1)
    assert list(fit.params.index) == ["sigma2_land", "sigma2_sea", "switch"]
    assert fit.params["sigma2_land"] > 5 * fit.params["sigma2_sea"]
    tips = fit.ancestral_states().query("is_tip").set_index("label")
    assert tips["phase"].to_dict() == habitat.to_dict()
    assert tips["phase_sea"].tolist() == pytest.approx((1.0 * (habitat == "sea")).tolist())


def test_observed_phases_set_the_number_of_phases():
    model = build_trait_model("HiddenRates", phases={"a": "x", "b": "y", "c": {"y", "z"}})
    assert model.parameter_names == ("sigma2_x", "sigma2_y", "sigma2_z", "switch")
    with pytest.raises(TraitError, match="no regime 'w'"):
        build_trait_model(models.HiddenRates(["x", "y"]), phases={"a": "w"})
    with pytest.raises(ModelError, match="from 1 to 5"):
        build_trait_model("QBD3", phases={"a": 0, "b": 3})


def test_a_one_phase_model_takes_observed_phases_as_independent():
    phases = {"a": "x", "b": "y", "c": "y"}
    expected = build_trait_model("HiddenRates", phases=phases).log_likelihood([0.1, 0.1, 0.4])
    assert build_trait_model("BoundedBM", phases=phases).log_likelihood(
        {"sigma2": 0.1, "switch": 0.4}
    ) == pytest.approx(expected)
