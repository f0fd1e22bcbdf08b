"""The internal state of a fit of several traits: every model's fit, and the selected model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.notes.comparison import RANKED_BY_AIC
from dendropy_qbd._utils.notes.multivariate import OUTLYING_SPECIES
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.multivariate.inputs import Inputs
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, Posterior
from dendropy_qbd.models.registry import OUTLIERS
from dendropy_qbd.selection.model_selection import ModelSelection, select_model
from dendropy_qbd.selection.multivariate_policy import MultivariatePolicy
from dendropy_qbd.selection.ranking import Ranking
from dendropy_qbd.selection.verdict import Verdict

from .checks import check_close_pairs, check_outlying_values, check_trait_scales
from .components import Components, compute_principal_axes
from .correlations import build_correlation_table
from .manova import build_manova_table

_MIN_OUTLIER_PROBABILITY = 0.5


class CallArguments(NamedTuple):
    """The user's arguments that the fits do not record, for the call that reproduces them."""

    models: tuple[str, ...] | None = None
    """None for the default ones."""
    se: float | str | None = None
    """One number, or "estimate"."""
    has_errors_by_trait: bool = False
    missing: tuple[str, ...] | None = None
    """The codes, if any were named."""


@dataclass(frozen=True, eq=False)
class MultivariateState:
    inputs: Inputs
    fits: dict[str, MultivariateFit]
    failures: dict[str, str] = field(default_factory=dict)
    """The error message of each model that could not be fitted."""
    notes: tuple[Note, ...] = ()
    """Notes on the choice of candidate models."""
    arguments: CallArguments = field(default_factory=CallArguments)
    baseline_scores: dict[str, float] = field(default_factory=dict)
    """The scores of the baselines that were fitted to test the leader. Those that are unbeaten are also in `fits`."""
    saved_verdict: Verdict | None = None
    """Replaces the verdict of the ranking: one that a file stored, or one that the check of the scale gave."""

    @cached_property
    def selection(self) -> ModelSelection[MultivariateFit]:
        return select_model(self.fits | self.failures, MultivariatePolicy(self.baseline_scores))

    @property
    def ranking(self) -> Ranking:
        return self.selection.ranking

    @property
    def verdict(self) -> Verdict:
        return self.saved_verdict or self.selection.verdict

    @property
    def name(self) -> str:
        return self.verdict.model

    @property
    def best(self) -> MultivariateFit:
        """The fit of the model that the verdict names."""
        return self.fits[self.name]

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior under the selected model."""
        return self.best.problem.compute_posterior(self.best.params)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The estimates by trait, under the selected model."""
        params, on, painting = self.best.params, self.inputs.on, self.inputs.sample.painting
        variance_columns = {"rate": np.diag(params.rates)}
        if self.best.problem.has_noise:
            variance_columns["se"] = np.sqrt(params.noise)
        column_names = ["Intercept", *on.names] if on else ["root"]
        coefficients, offsets = np.split(params.coefficients, [len(column_names)])
        if painting and len(offsets):
            # `offsets` are relative to the optimum of the root's regime, which is the first coefficient.
            root_regime_index = self.inputs.sample.get_root_regime_index(painting)
            optima = coefficients[0] + np.insert(offsets, root_regime_index, 0.0, axis=0)
            coefficients = np.vstack([coefficients, optima])
            column_names += [f"optimum[{name}]" for name in painting.names]
        column_names = [f"{name} (coefficient)" if name in variance_columns else name for name in column_names]
        traits = pd.Index(self.inputs.sample.traits, name="trait")
        return pd.DataFrame(variance_columns | dict(zip(column_names, coefficients, strict=True)), traits)

    @cached_property
    def correlations(self) -> pd.DataFrame:
        return build_correlation_table(self.best)

    @cached_property
    def terms(self) -> pd.DataFrame:
        return build_manova_table(self.best, self.inputs.on.terms if self.inputs.on else {})

    def _describe_outliers(self) -> list[Note]:
        if not self.best.problem.name.endswith(OUTLIERS) or (probabilities := self.posterior.outliers) is None:
            return []
        nodes = np.flatnonzero(probabilities > _MIN_OUTLIER_PROBABILITY).tolist()
        nodes.sort(key=lambda node: -probabilities[node])
        tips = tuple(str(self.inputs.source.display_labels[node]) for node in nodes)
        return [OUTLYING_SPECIES(model=self.name, tips=tips)] if tips else []

    @cached_property
    def all_notes(self) -> list[Note]:
        """The notes on the data, the choice of candidates, and the selected model."""
        criterion_notes = [RANKED_BY_AIC()] if self.ranking.criterion == "aic" and len(self.fits) > 1 else []
        scale_notes = check_trait_scales(self.inputs, self.best)
        # On a wrong scale the largest values look like outliers even if they are correct.
        value_notes = scale_notes or check_outlying_values(self.inputs, self.best)
        data_notes = [*self.inputs.notes, *self.notes, *check_close_pairs(self.inputs, self.best), *value_notes]
        return [*data_notes, *criterion_notes, *self.best.notes, *self._describe_outliers()]

    def compute_adjusted_means(self) -> Floats:
        """Return means by node and trait at the measured species' mean predictors, as 0 may be out of range."""
        sample = self.inputs.sample
        return self.posterior.mean + self.compute_predictor_effects(sample.predictors[sample.measured].mean(axis=0))

    def compute_predictor_effects(self, predictors: Floats) -> Floats:
        return predictors @ self.best.params.coefficients[1 : 1 + predictors.shape[-1]]

    def compute_node_scores(self) -> Floats:
        """Return the component scores of each node's posterior mean."""
        return compute_principal_axes(self.best.params).compute_scores(self.posterior.mean)

    def compute_pca(self, *, correlation: bool = False) -> Components:
        """Compute the principal components of the selected model's rate matrix, or of its correlation matrix."""
        sample, axes = self.inputs.sample, compute_principal_axes(self.best.params, correlation=correlation)
        names, labels = pd.Index(axes.names, name="component"), self.inputs.source.display_labels
        species = pd.Index([labels[node] for node in np.flatnonzero(sample.measured)], name="label")
        values = (sample.values - self.compute_predictor_effects(sample.predictors))[sample.measured]
        if np.isnan(values).any():
            values = np.where(np.isnan(values), self.posterior.mean[sample.measured], values)
        return Components(
            pd.Series(axes.variance_fractions, names, name="variance"),
            pd.DataFrame(axes.loadings, pd.Index(sample.traits, name="trait"), names),
            pd.DataFrame(axes.compute_scores(values), species, names),
        )
