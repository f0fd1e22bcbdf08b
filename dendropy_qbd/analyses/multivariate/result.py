"""The public result of a fit of several traits."""

from collections.abc import Iterable

import pandas as pd

from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.optimize.optimum import compute_information_criteria
from dendropy_qbd.reporting.result import OutputOptions, Purpose
from dendropy_qbd.reporting.sections import Section
from dendropy_qbd.selection.verdict import Verdict

from ..trait.annotation import AnnotatingResult, EstimateAnnotations
from . import storage
from .ancestors import build_ancestral_table, build_annotation_estimates, build_rate_table, build_shift_table
from .components import Components
from .correlations import estimate_slope
from .report.outputs import list_output_files, list_report_sections
from .report.summary import list_summary_sections
from .state import MultivariateState


class Multivariate(AnnotatingResult[MultivariateState]):
    """What `multivariate` returns. All but `table` and `verdict` is of the model that the verdict names.

    Attributes
    ----------
    name : str
        Of that model.
    n, k : int
        The numbers of values, which is species times traits if none is missing, and of estimated parameters.
    log_likelihood, aic, aicc : float
        Of the values on their transformed scales.
    likelihood_error : float
        An estimate of how far `log_likelihood` may be off. It is 0 but under HiddenRates and "+outliers".
    """

    def __init__(self, state: MultivariateState) -> None:
        super().__init__(state)
        best = state.best
        self.name, self.n, self.k = state.name, state.inputs.sample.value_count, best.k
        self.log_likelihood, self.likelihood_error = best.log_likelihood, best.likelihood_error
        self.aic, self.aicc, _ = compute_information_criteria(self.log_likelihood, self.k, self.n)

    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
        match purpose:
            case "summary":
                return list_summary_sections(self._state)
            case "report":
                return list_report_sections(self)
            case "files":
                return [Section(list(list_output_files(self)))]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model, best first, with the columns of a comparison."""
        return self._state.ranking.table.copy()

    @property
    def verdict(self) -> Verdict:
        """The simplest hypothesis that no other clearly beats, and its model."""
        return self._state.verdict

    @property
    def notes(self) -> tuple[Note, ...]:
        """The diagnostic notes on the fit."""
        return tuple(self._state.all_notes)

    @property
    def rate_matrix(self) -> pd.DataFrame:
        """By trait: the variances and covariances that a unit of branch adds, on the transformed scales.

        Where regimes multiply it, their multipliers have a mean of 1. Under White it is the covariance matrix of the
        species, and does not depend on branch lengths.
        """
        traits = pd.Index(self._state.inputs.sample.traits, name="trait")
        return pd.DataFrame(self._state.best.params.rates, traits, traits.rename(None), copy=True)

    @property
    def correlations(self) -> pd.DataFrame:
        """A row for each pair: `trait_a`, `trait_b`, the `estimate`, a 95% interval and the `p_value` against 0.

        They are of the evolutionary changes, without any noise. The p-values are not adjusted for their number.
        """
        return self._state.correlations.copy()

    @property
    def terms(self) -> pd.DataFrame:
        """The phylogenetic MANOVA: for each term of `on`, its `df`, Rao's F as `statistic`, `p_value` and `wilks`.

        Each is tested beside all the others, except the interactions that contain it.
        """
        return self._state.terms.copy()

    def slope(self, y: str, x: str) -> pd.Series:
        """Find the evolutionary regression of one trait on another. Under "+noise" it allows for the error of both.

        Parameters
        ----------
        y, x : str
            Two of the traits. The slope is on their transformed scales, beside any predictors in `on`.

        Returns
        -------
        Series
            `estimate`, `se`, the `lower` and `upper` ends of a 95% interval, the t `statistic` and its `p_value`. With
            noise, missing values, known errors or hidden regimes the interval is from the profile likelihood, and may
            be asymmetric. An end is infinite where `x` may be nothing but noise.
        """
        return estimate_slope(self._state.best, y, x)

    def pca(self, *, correlation: bool = False) -> Components:
        """Find the phylogenetic principal components of the rate matrix. With `on`, they are of the residuals.

        Parameters
        ----------
        correlation : bool, default False
            Whether to give every trait a rate of 1 first. Use it where the traits are in unlike units.

        Returns
        -------
        Components
            `variance` has each component's proportion, from `PC1`, the largest. `loadings` has the evolutionary
            correlation of each trait with each component, the strongest being positive. `scores` has each measured
            species' distance from the root along each component, with any missing value imputed.
        """
        return self._state.compute_pca(correlation=correlation)

    @property
    def estimates(self) -> pd.DataFrame:
        """By trait: its `rate`, any `se` of noise, its `root` or intercept, and any coefficients and optima.

        Under OUM, `optimum[name]` is the optimum of each regime. With `on`, it is that where all predictors are 0.
        """
        return self._state.estimates.copy()

    @property
    def params(self) -> dict[str, float]:
        """What the traits share, such as `alpha`, `lambda` or the regimes' multipliers."""
        return dict(self._state.best.shared)

    def ancestral_states(self, transformed: bool = False) -> pd.DataFrame:
        """Estimate every trait at every node, and so predict the missing values.

        With `on`, a node without predictors, such as an ancestor, is adjusted to the species' mean predictors.

        Parameters
        ----------
        transformed : bool
            Give the values on the transformed scales, and not in the traits' own units.

        Returns
        -------
        pandas.DataFrame
            A row for each node and trait, indexed by the node's preorder index: `node`, `label`, `is_tip`, `trait`,
            whether it was `measured`, `mean`, `sd`, `median`, `lower` and `upper` (95%). Regimes add `phase` and
            `phase_<name>`, and `on` adds `adjusted`.

        Examples
        --------
        >>> from dendropy_qbd import datasets, multivariate
        >>> states = multivariate(*datasets.load("mammals"), "BM", transform="log").ancestral_states()
        >>> states.pivot(columns="trait", values="median").loc[0].round(1).to_dict()
        {'body_mass': 101.2, 'home_range': 12.8}
        """
        return build_ancestral_table(self._state, transformed)

    def shifts(self) -> pd.DataFrame:
        """Find the branches on which the regime that the traits share changed.

        Returns
        -------
        pandas.DataFrame
            With the rows and columns of `FitResult.shifts`. Hidden regime 1 is the slower.
        """
        return build_shift_table(self._state)

    def rates(self) -> pd.DataFrame:
        """Find how fast the traits evolved on each branch, under HiddenRates, BMS or EB.

        Returns
        -------
        pandas.DataFrame
            A row for each branch, with the index of `ancestral_states`: the `node` at its end, the ages of its ends
            (`age_top`, `age_foot`), and the mean `multiplier` of `rate_matrix` along it.
        """
        return build_rate_table(self._state)

    def _get_source(self) -> SourceTree:
        return self._state.inputs.source

    def _build_annotations(self, prefix: str | None) -> EstimateAnnotations:
        return build_annotation_estimates(self._state, prefix)

    def _encode(self) -> str:
        return storage.serialize_state(self._state)
