"""The unit of branch length and the unit of the trait change neither the search nor its result."""

import numpy as np
import pytest

from dendropy_qbd import QBDTraitModel, datasets, regress
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.inference.fit import get_fit

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")

UNIT_FACTORS = [(1e-4, 1.0), (1e4, 1.0), (3.0, 1.0), (1.0, 1e-4), (1.0, 1e4)]


def load_scaled_mammals(time_factor, trait_factor):
    tree, traits = datasets.load("mammals")
    tree.scale_edges(time_factor)
    table = np.log(traits[["home_range", "body_mass"]])
    group = np.array([*"abc"])[np.arange(len(table)) // 5 % 3]
    return tree, table.assign(home_range=table["home_range"] * trait_factor, group=group)


def fit_regression(time_factor=1.0, trait_factor=1.0):
    tree, table = load_scaled_mammals(time_factor, trait_factor)
    return regress(tree, "home_range ~ group*body_mass", table, model="BM", n_jobs=1)


@pytest.mark.parametrize(("time_factor", "trait_factor"), UNIT_FACTORS)
def test_the_search_directions_of_a_regression_do_not_depend_on_units(time_factor, trait_factor):
    expected, actual = (
        get_state(fit_regression(*factors)).best.tree_fits[0].basis.directions
        for factors in ((), (time_factor, trait_factor))
    )
    assert actual / trait_factor == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("time_factor", "trait_factor"), UNIT_FACTORS)
def test_the_approximation_does_not_depend_on_units(time_factor, trait_factor):
    def compute_approximation(time_factor, trait_factor):
        tree, table = load_scaled_mammals(time_factor, trait_factor)
        values = np.array([0.01 * trait_factor**2, 0.3 * trait_factor**2, 0.1]) / time_factor
        problem = get_fit(
            QBDTraitModel(tree, table["home_range"], "HiddenRates", levels="exact").evaluate(values)
        ).problem
        return problem.get_approximation().compute_log_likelihoods(values[None])[0] + len(table) * np.log(trait_factor)

    assert compute_approximation(time_factor, trait_factor) == pytest.approx(compute_approximation(1, 1), abs=1e-8)
