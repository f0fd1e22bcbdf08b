import numpy as np
import pytest

from dendropy_qbd.data.observation import AddedNoise, EstimatedError, Observation

# An exact value, one with an error, a range, and a missing value.
LOW, HIGH = np.array([1.0, 2.0, 3.0, np.nan]), np.array([1.0, 2.0, 5.0, np.nan])
KNOWN_ERRORS = np.array([0.0, 0.3, 0.0, 0.0])
OBSERVATION_CASES = [
    (Observation(LOW, HIGH, KNOWN_ERRORS), [], [0.0, 0.09, 1 / 3]),
    (EstimatedError(LOW, HIGH, 0 * KNOWN_ERRORS), [0.4], [0.16, 0.16, 1 / 3]),
    (AddedNoise(LOW, HIGH, KNOWN_ERRORS), [0.4], [0.16, 0.25, 1 / 3]),
]


@pytest.mark.parametrize(("observation", "error_values", "variances"), OBSERVATION_CASES)
def test_draws_have_the_stated_variances_widths_and_missing_values(observation, error_values, variances):
    low, high = observation.draw_intervals(np.full((40_000, 4), 7.0), np.array(error_values), np.random.default_rng(1))
    midpoints = (low + high)[:, :3] / 2
    assert observation.compute_variances(np.array(error_values))[:3] == pytest.approx(variances)
    assert midpoints.var(axis=0) == pytest.approx(variances, rel=0.03)
    assert midpoints.mean(axis=0) == pytest.approx(7.0, abs=0.01)
    assert np.allclose(high - low, HIGH - LOW, equal_nan=True)


def test_only_a_value_with_no_error_of_any_kind_is_exact():
    assert [observation.exact.tolist() for observation, *_ in OBSERVATION_CASES] == [
        [True, *[False] * 3],
        *[[False] * 4] * 2,
    ]
