"""The parameters and structure of a model on data."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.input_types import Params
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.root import Root, RootRule
from dendropy_qbd.data.ties import Ties
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.hypotheses import Description
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.parameter import MIXTURE_ROLES, Parameter, Role, Scales, to_value_array


class Specification:
    """A model's structure on data. `values` arrays follow `parameters`: the model's, any slopes, the observation's."""

    model_name: str
    description: Description
    root: Root
    model_spec: Model | str
    """The model or model name from which a study rebuilds this problem."""
    phase_labels: tuple[int | str, ...] = (1,)
    grid: Grid | None = None
    """The grid that is part of the likelihood, if any. A test between two problems needs the same grid in both."""
    chain_model: Model | None = None
    """On a grid, the model whose jumps define the entire chain, if there is one."""
    painting: Painting | None = None
    """The regime history, if it is treated as known."""
    is_driven = False
    """Whether a driver acts on the trait."""
    is_latent = False
    """Whether the trait is observed only through a binary or count response."""

    def __init__(self, data: Data, model_parameters: tuple[Parameter, ...], aliases: dict[str, str]) -> None:
        self.data, self.aliases = data, aliases
        slopes = () if data.predictors is None else data.predictors.slopes
        self.slope_slice = slice(len(model_parameters), len(model_parameters) + len(slopes))
        self.observation_slice = slice(self.slope_slice.stop, None)
        self.parameters = (*model_parameters, *slopes, *data.observation.parameters)
        self.names = [parameter.name for parameter in self.parameters]

    @property
    def name(self) -> str:
        return self.model_name + self.data.observation.suffix

    @property
    def infers_regimes(self) -> bool:
        """Whether the model has regimes whose history is unknown."""
        return len(self.phase_labels) > 1 and self.painting is None

    @property
    def has_jumps(self) -> bool:
        return bool(self.get_role_mask(Role.JUMP_RATE).any())

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the data are a mixture of normals: over hidden histories, jumps or outliers."""
        return any(parameter.role in MIXTURE_ROLES for parameter in self.parameters)

    @property
    def is_normal(self) -> bool:
        """Whether the log-likelihood is quadratic in the parameters of the mean."""
        return not self.has_heavy_tails

    @property
    def observed_regimes(self) -> dict[int, frozenset[str]]:
        """By node, the observed states that correspond to this model's regimes."""
        return self.data.phases

    @cached_property
    def scales(self) -> Scales:
        """The typical sizes of the parameters. A subclass computes them, or assigns those of a wrapped problem."""
        raise NotImplementedError

    def parse_params(self, params: Params) -> Floats:
        """Validate the user's `params`, and return them in the order of `parameters`."""
        return to_value_array(self.parameters, params, self.aliases)

    def to_params(self, values: Floats) -> dict[str, float]:
        """Return `values` by parameter name."""
        return dict(zip(self.names, values.tolist(), strict=True))

    def compute_residuals(self, values: Floats) -> Floats:
        """Return each node's measurement minus the predictors' contribution."""
        if self.data.predictors is None:
            return self.data.low
        return self.data.low - values[self.slope_slice] @ self.data.columns

    def find_ties(self, values: Floats) -> Ties:
        """Return the tied pairs whose residuals at `values` still differ by no more than their rounding."""
        ties = self.data.ties
        differences = np.ptp(self.compute_residuals(values)[ties.pairs], axis=1)
        is_tied = differences <= ties.rounding_sd
        return Ties(ties.pairs[is_tied], ties.distance[is_tied], ties.rounding_sd[is_tied])

    def compute_errors(self, values: Floats) -> Floats:
        """Return the standard error of each node's measurement."""
        return self.data.observation.compute_errors(values[self.observation_slice])

    def get_noise(self, values: Floats) -> float:
        """Return the estimated component of the standard error."""
        return self.data.observation.get_noise_sd(values[self.observation_slice])

    def get_role_mask(self, *roles: Role) -> Flags:
        """Return the mask of the parameters that have one of `roles`."""
        return np.array([parameter.role in roles for parameter in self.parameters], dtype=bool)

    def select_names(self, mask: Flags) -> tuple[str, ...]:
        return tuple(self.names[index] for index in np.flatnonzero(mask))

    @property
    def min_noise(self) -> float:
        """The lower bound of the estimated noise: the rounding error, if sister tips are tied."""
        return self.data.ties.min_noise_sd if self.data.estimates_error else 0.0

    @cached_property
    def alphas_by_optimum(self) -> dict[str, list[str]]:
        """For each optimum, the names of the mean-reversion parameters that act toward it."""
        alphas = [parameter for parameter in self.parameters if parameter.role is Role.MEAN_REVERSION]
        return {
            optimum.name: [p.name for p in alphas if None in (p.regime, optimum.regime) or p.regime == optimum.regime]
            for optimum in self.parameters
            if optimum.role is Role.OPTIMUM
        }

    @property
    def optima_at_root(self) -> tuple[str, ...]:
        """The optima that determine the root, and so have an effect even if alpha is 0."""
        determines_root = self.root.rule in (RootRule.OPTIMUM, RootRule.STATIONARY)
        return tuple(self.alphas_by_optimum) if determines_root else ()

    def find_optima_with_zero_alpha(self, fixed: Mapping[str, float]) -> list[str]:
        return [
            name for name, alphas in self.alphas_by_optimum.items() if all(fixed.get(alpha) == 0 for alpha in alphas)
        ]

    def find_inactive_optima(self, fixed: Mapping[str, float]) -> list[str]:
        """Return the optima that have no effect on the likelihood, given the `fixed` parameters."""
        return [name for name in self.find_optima_with_zero_alpha(fixed) if name not in self.optima_at_root]

    def count_estimated_parameters(self, fixed: Mapping[str, float]) -> int:
        """Return `k`, given the `fixed` parameters."""
        root_count = int(self.root.rule is RootRule.ESTIMATED)
        uses_bounds = self.grid is not None or self.root.rule is RootRule.BOUNDS
        bound_count = 2 if self.data.bounds_estimated and uses_bounds else 0
        if self.data.driver is not None and self.data.driver.data.bounds_estimated:
            bound_count += 2
        return len(self.parameters) - len({*fixed, *self.find_inactive_optima(fixed)}) + root_count + bound_count

    @property
    def log_widths(self) -> float:
        """The log probability minus the log-likelihood."""
        datasets = [self.data] if self.data.driver is None else [self.data, self.data.driver.data]
        return sum(data.measurement_count * math.log(data.grid.width) for data in datasets)
