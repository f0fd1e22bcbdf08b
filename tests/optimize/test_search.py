import math
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, QBDWarning, datasets, models, simulate
from dendropy_qbd.inference.fit import get_fit

from ..support import (
    EDGE_CASE_TREES,
    LOG_MASS,
    VALUES,
    generate_random_newick,
    get_note,
    list_note_kinds,
    load_real_data,
    parse_newick,
    read_reference,
)

# The best log probabilities in the paper's tables, and for QBD2 one that a short independent search reached.
BEST_KNOWN = {
    "synthetic1": {"QBD0": -18.2108, "QBD1": -21.8368, "QBD2": -15.73, "QBD3": -19.2312},
    "synthetic2": {"QBD0": -18.4591, "QBD1": -18.4195, "QBD2": -15.73, "QBD3": -17.6823},
}


def make_case(data, model, *values):
    return pytest.param(*values, id=f"{data}-{model}")


@pytest.mark.long
@pytest.mark.parametrize(
    "row", [make_case(row.dataset, row.model, row) for row in read_reference("fit_floors").itertuples()]
)
def test_default_fits_reach_the_reference_log_likelihoods(row):
    tree, table = load_real_data(row.dataset)
    trait = np.log(table[row.trait]) if row.take_log == "yes" else table[row.trait]
    model = QBDTraitModel(tree, trait, row.model, bounds=(row.lower, row.upper))
    fit = model.fit()
    assert fit.log_likelihood > row.log_likelihood - 0.01
    assert fit.converged
    assert model.log_likelihood(fit.params) == pytest.approx(fit.log_likelihood, abs=1e-8)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*has not converged")
@pytest.mark.parametrize(
    ("name", "model"), [make_case(name, model, name, model) for name in BEST_KNOWN for model in BEST_KNOWN[name]]
)
def test_default_fits_reach_the_papers_best(name, model):
    tree = datasets.load(name).tree
    for tip in tree.leaf_node_iter():
        tip.edge.length *= 2
    assert QBDTraitModel(tree, "trait", model, bounds=(3, 20)).fit().log_probability > BEST_KNOWN[name][model] - 0.05


@pytest.mark.parametrize("method", ["BFGS", "nelder-mead"])
def test_the_papers_methods_find_the_same_optimum(mammals, method):
    model = QBDTraitModel(mammals, "home_range", "BoundedOU", transform="log", levels=41)
    fit = model.fit(method)
    assert fit.starts["log_likelihood"].max() == pytest.approx(model.fit().log_likelihood, abs=1e-3)
    assert get_fit(fit).settings.method.lower() == method.lower()


@pytest.mark.long
def test_one_call_gives_one_fit_for_any_number_of_workers(mammals):
    model = QBDTraitModel(mammals, "home_range", "HiddenRates", transform="log", levels=101)
    one, two = model.fit(n_jobs=1), model.fit(n_jobs=2)
    assert one.params.equals(two.params)
    assert_frame_equal(one.starts, two.starts, check_exact=True)
    assert not model.fit(rng=1).starts.equals(one.starts)


@pytest.mark.long
def test_parameters_fixed_by_user_or_by_default_and_freed(mammals):
    model = QBDTraitModel(mammals, "body_mass", "QBD4", levels=31, **LOG_MASS)
    rates = dict.fromkeys(["r1", "r2", "r3", "r4"], 0.5)
    fixed_fit, freed_fit = model.fit(fixed=rates), model.fit(fixed=rates | {"alpha": None})
    assert (fixed_fit.params["alpha"], fixed_fit.params["r1"], fixed_fit.k, freed_fit.k) == (0.9, 0.5, 2, 3)
    assert freed_fit.log_likelihood > fixed_fit.log_likelihood
    all_fixed = model.fit(fixed=dict(fixed_fit.params))
    assert (all_fixed.k, all_fixed.log_likelihood) == (0, pytest.approx(fixed_fit.log_likelihood))


def test_a_given_start_is_tried(mammals):
    fit = QBDTraitModel(mammals, "body_mass", **LOG_MASS).fit(start={"rate": 3}, starts=1)
    assert fit.starts["origin"].tolist() == ["given"]
    assert fit.params["rate"] == pytest.approx(10.9, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [{"method": "Powell"}, {"starts": 0}, {"fixed": {"speed": 1}}, {"fixed": [1]}, {"rng": "x"}, {"n_jobs": 0}],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(ModelError):
        QBDTraitModel(parse_newick(EDGE_CASE_TREES["balanced"]), VALUES).fit(**options)


@pytest.mark.long
def test_a_plateau_is_not_convergence():
    sisters_far_apart = {"a": 0.0, "b": 1.0, "c": 0.02, "d": 0.98}
    with pytest.warns(QBDWarning, match="plateau"):
        fit = QBDTraitModel(parse_newick(EDGE_CASE_TREES["balanced"]), sisters_far_apart, bounds="observed").fit()
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()
    assert fit.k == 3


def test_a_flat_direction_is_flagged(mammals):
    fit = QBDTraitModel(mammals, "body_mass", "HiddenRates", **LOG_MASS).fit()
    assert fit.flat == ("switch",)
    assert "[flat]" in fit.summary()


def test_an_estimate_at_a_limit_is_flagged(mammals):
    slow = models.Custom(lambda rate: ([[rate]], [[rate]], [[0]]), [models.Parameter("rate", upper=2)])
    fit = QBDTraitModel(mammals, "body_mass", slow, **LOG_MASS).fit()
    assert (fit.at_limit, fit.params["rate"]) == (("rate",), pytest.approx(2))
    assert get_note(fit, "too_large").values["names"] == ("rate",)
    assert get_note(fit, "too_large") in " ".join(fit.summary().split())


@pytest.mark.long
def test_inferior_starts_do_not_cause_a_note(mammals):
    fit = QBDTraitModel(mammals, "body_mass", "QBD4", levels=31, **LOG_MASS).fit()
    assert not fit.starts["agrees"].all()
    assert ("unconfirmed" in list_note_kinds(fit)) == (fit.starts["agrees"].sum() < 2)


def test_the_search_backtracks_from_infeasible_points(mammals):
    def build_constrained_blocks(total, down):
        return [[total - down]], [[down]], [[0]]

    fit = QBDTraitModel(mammals, "body_mass", models.Custom(build_constrained_blocks), **LOG_MASS).fit()
    expected = QBDTraitModel(mammals, "body_mass", "Trend", **LOG_MASS).fit()
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("factor", [1e6, 1 / 70])
@pytest.mark.parametrize(("kind", "name"), [(QBDTraitModel, "BoundedOU"), (GaussianTraitModel, "OU")])
def test_the_unit_of_time_only_rescales_the_rates(mammals, factor, kind, name):
    before = kind(mammals, "home_range", name, transform="log").fit()
    mammals.scale_edges(factor)
    after = kind(mammals, "home_range", name, transform="log").fit()
    assert after.log_likelihood == pytest.approx(before.log_likelihood, abs=1e-7)
    assert_allclose(after.params * [factor, factor, 1], before.params, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_hidden_rates_are_recovered_from_slow_to_fast(seed):
    tree = parse_newick(generate_random_newick(np.random.default_rng(seed), 400))
    truth = simulate(tree, "HiddenRates", [1.0, 0.05, 0.2], bounds=(-12, 12), levels=201, root=0.0, rng=seed)
    fit = QBDTraitModel(tree, truth.tips, "HiddenRates", bounds=(-12, 12), levels=201).fit()
    assert np.abs(np.log(fit.params / [0.05, 1.0, 0.2])).max() < math.log(2.5)


def test_ctrl_c_stops_the_workers(mammals, request):
    # A shell starts background jobs with the signal ignored.
    before, calls = signal.signal(signal.SIGINT, signal.default_int_handler), []
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def build_blocks(a, b):
        calls.append(threading.current_thread())
        if len(calls) == 150:
            signal.raise_signal(signal.SIGINT)
        return [[a]], [[b]], [[0]]

    with pytest.raises(KeyboardInterrupt):
        QBDTraitModel(mammals, "body_mass", models.Custom(build_blocks), **LOG_MASS).fit(starts=20, n_jobs=2)
    for thread in set(calls) - {threading.current_thread()}:
        thread.join()
    assert len(calls) < 1000  # The whole fit makes several thousand.


def test_progress_goes_to_standard_error(mammals, capsys):
    QBDTraitModel(mammals, "body_mass", **LOG_MASS).fit(progress=True)
    output = capsys.readouterr()
    assert (output.out, "QBD0" in output.err) == ("", True)


def test_information_criteria():
    result = QBDTraitModel(parse_newick(EDGE_CASE_TREES["balanced"]), VALUES, "Trend", levels=101).evaluate([0.1, 0.0])
    deviance = -2 * result.log_likelihood
    assert (result.aic, result.aicc, result.bic) == pytest.approx(
        (deviance + 4, deviance + 16, deviance + 2 * math.log(4))
    )
    assert math.isnan(
        QBDTraitModel(parse_newick(EDGE_CASE_TREES["balanced"]), VALUES, "BoundedOU").evaluate([0.1, 1, 0]).aicc
    )
