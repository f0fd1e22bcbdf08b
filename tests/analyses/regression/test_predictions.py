import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from dendropy_qbd import TraitError, regress, simulate
from dendropy_qbd._utils.notes.regression import NO_PREDICTION
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.cli import main

from .small_tables import DATA_DIRECTORY, TREE, load_table


def test_single_values_are_one_row():
    table = load_table("predict")
    fit = regress(TREE, "y ~ x", table, "BM")
    assert fit.predict({"x": 3.0})["mean"].tolist() == pytest.approx([1.974], abs=5e-4)
    pd.testing.assert_frame_equal(fit.predict(table.iloc[0]), fit.predict(table.iloc[:1]), check_names=False)
    with pytest.raises(TraitError, match="one value for each row"):
        fit.predict({"x": [1, 2], "z": [1]})


@pytest.mark.parametrize("model", ["BM", "OU+noise", "Lambda", "HiddenRates"])
def test_a_new_measurement_has_the_given_error(model):
    table = load_table("predict")
    table.loc["Aus_01", "y"] = np.nan
    fit = regress(TREE, "y ~ x", table, model, se=0.5)
    rows = pd.concat([fit.predict(), fit.predict({"x": 3.0}), fit.predict(table.iloc[1:2])])
    assert ((rows["upper"] - rows["lower"]) / 2).between(0.98, 1.3).tolist() == [True] * 3


def test_tip_outside_spline_range_loses_only_its_prediction(tmp_path):
    table = load_table("predict")
    extreme_tip = table["x"].idxmax()
    table.loc[[extreme_tip, "Aus_03"], "y"] = np.nan
    table.to_csv(path := tmp_path / "table.csv")
    formula, output_directory = "y ~ bs(x, df=4)", tmp_path / "out"
    flags = ["--traits", path, "--formula", formula, "--model", "BM", "--out", output_directory]
    assert not main(["regress", *map(str, [DATA_DIRECTORY / "tree.nwk", *flags])])
    assert pd.read_csv(output_directory / "predictions.csv")["taxon"].tolist() == ["Aus_03"]
    assert NO_PREDICTION(tips=(extreme_tip,)) in " ".join(
        (output_directory / "summary.txt").read_text(encoding="utf-8").split()
    )
    assert (output_directory / "report.html").exists()
    with pytest.raises(TraitError, match=extreme_tip):
        regress(TREE, formula, table, "BM").predict(table)


def test_a_new_species_has_the_quantiles_of_histories_from_the_regime_at_the_root():
    """Compare with simulated times in the fast regime, conditional on which the residual is normal."""
    rng, table = np.random.default_rng(1), load_table("predict")
    height = TREE.max_distance_from_root()
    slow, fast, switch = 1 / height, 400 / height, 0.05 / height
    table["y"] = simulate(TREE, "BM", {"sigma2": slow}, rng=rng).tips.rename(lambda name: name.replace(" ", "_"))
    fit = regress(TREE, "y ~ 1", table, "HiddenRates", fixed={"sigma2_1": slow, "sigma2_2": fast, "switch": switch})
    switches = rng.exponential(1 / switch, (400_000, 4)).cumsum(axis=1).clip(max=height)
    time_fast = switches @ [-1, 1, -1, 1]
    uncertainty = get_state(fit).best.tree_fits[0].uncertainty
    sd = np.sqrt(slow * (height - time_fast) + fast * time_fast + uncertainty.ml_covariance[0, 0])
    quantile = optimize.brentq(lambda bound: stats.norm.cdf(bound / sd).mean() - 0.975, 0, 50, xtol=1e-3)
    half_width = (
        quantile * uncertainty.variance_correction**0.5 * stats.t.ppf(0.975, uncertainty.df) / stats.norm.ppf(0.975)
    )
    mean, lower, upper = fit.predict({"x": 0.0}).iloc[0]
    assert [mean - lower, upper - mean] == pytest.approx([half_width, half_width], rel=0.02)
