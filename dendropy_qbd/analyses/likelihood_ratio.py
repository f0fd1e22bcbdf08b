"""Testing one fit against another."""

from dataclasses import dataclass

import numpy as np
lazy from scipy.special import chdtrc

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.input_types import Seed
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.inference.bootstrap import refit_replicates
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.optimize.optimum import Maximum
from dendropy_qbd.optimize.search.objective import AGREEMENT_TOLERANCE
from dendropy_qbd.selection.candidates import describe_data_difference

from .regression.formula_comparison import NestedPair
from .regression.result import Regression
from .trait.result import FitResult

_DEFAULT_REPLICATES = 99


@dataclass(frozen=True, eq=False)
class LikelihoodRatioTest:
    """What `likelihood_ratio_test` returns.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    p_value : float
        `(1 + replicates that reach the statistic) / (1 + replicates)`. A failed replicate counts as reaching it.
        Where nothing was simulated, it is from χ².
    simulated : numpy.ndarray
        The statistic in each data set from the null model.
    df : int
        How many more parameters the alternative has.
    """

    statistic: float
    p_value: float
    simulated: Floats
    df: int = 0

    def __repr__(self) -> str:
        source = f"{len(self.simulated)} replicates" if len(self.simulated) else f"χ² with {self.df} df"
        return f"<LikelihoodRatioTest: statistic {self.statistic:.3f}, p = {self.p_value:.3g} from {source}>"


def _require_comparable(null: Maximum, alternative: Maximum) -> None:
    if describe_data_difference(null.problem.data, alternative.problem.data):
        raise ModelError(
            "The two fits are not of the same data. Use one tree, trait, transform, se and phases for both."
        )
    if null.problem.grid != alternative.problem.grid:
        raise ModelError(
            "The two fits are not on one grid, which alone can change the likelihood. Give both the same bounds "
            "and levels, and test a QBD against BoundedBM in place of BM; or fit both with no grid."
        )


def likelihood_ratio_test(
    null: FitResult | Regression,
    alternative: FitResult | Regression,
    replicates: int | None = None,
    *,
    rng: Seed | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodRatioTest:
    """Test one fit against another by simulating from the simpler and fitting both again.

    The χ² rule does not hold for hidden regimes, whose switching rate has no meaning under the null model. It is
    used only for two regressions of a continuous response under one normal model of the residuals, as by R's `anova`.

    Parameters
    ----------
    null, alternative : FitResult or Regression
        Of the same data, and either both exact or both on one grid. Regressions must be nested, and of one tree. If
        their formulas differ, both are taken under the alternative's best model among those that both have fitted.
    replicates : int, optional
        How many data sets to simulate; by default 99. If you give it, χ² is never used.
    rng : int or random generator, optional
        The same one gives the same draws.
    n_jobs : int, optional
        How many workers. By default every core.
    progress : bool, optional
        By default a bar appears on long work, in a terminal or a notebook.

    Returns
    -------
    LikelihoodRatioTest
        With the `statistic` and its `p_value`.

    Examples
    --------
    >>> from dendropy_qbd import GaussianTraitModel, datasets
    >>> tree = datasets.load("mammals").tree
    >>> bm, ou = (GaussianTraitModel(tree, "home_range", name, transform="log").fit() for name in ("BM", "OU"))
    >>> print(likelihood_ratio_test(bm, ou, 19, rng=1, n_jobs=1).p_value)
    0.05
    """
    if isinstance(null, Regression) and isinstance(alternative, Regression):
        pair = NestedPair(get_state(null), get_state(alternative))
        statistic, df = pair.statistic, pair.df
        if pair.follows_chi_squared and replicates is None:
            return LikelihoodRatioTest(statistic, float(chdtrc(df, max(statistic, 0.0))), np.empty(0), df)
        null_maximum, fits = pair.null.fit.maximum, pair.maxima_to_refit
    elif isinstance(null, Regression) or isinstance(alternative, Regression):
        raise ModelError("A regression can be tested only against another. For no predictors, regress on 'y ~ 1'.")
    else:
        null_maximum = get_fit(null).maximum
        fits = [null_maximum, get_fit(alternative).maximum]
        _require_comparable(*fits)
        statistic, df = 2 * (alternative.log_likelihood - null.log_likelihood), alternative.k - null.k
    replicates = _DEFAULT_REPLICATES if replicates is None else replicates
    outcomes = refit_replicates(null_maximum, fits, replicates, rng, n_jobs, progress)
    simulated = np.array([2 * (second.log_likelihood - first.log_likelihood) for first, second in outcomes])
    exceedance_count = len(simulated) - int((simulated < statistic - AGREEMENT_TOLERANCE).sum())
    return LikelihoodRatioTest(statistic, (1 + exceedance_count) / (1 + len(simulated)), simulated, df)
