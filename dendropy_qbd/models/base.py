"""The base class of all QBD models."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_items

from .chain.generator import WITHIN, Generator, stack_blocks
from .chain.grid import Grid
from .hypotheses import Description, Hypothesis
from .parameter import Parameter, ParameterValues, to_value_array
from .process import SwitchingDiffusion

type Blocks = tuple[ArrayLike, ArrayLike, ArrayLike]
type Embedding = Callable[[dict[str, float]], dict[str, float]]
type ConstructorArguments = dict[str, bool | int | str | list[str]]

_COMPLEX_STEP = 1e-30  # Nothing is subtracted, so the step can be far below rounding.
_PROBE_SPACING = 0.001


class DriverScale(NamedTuple):
    """Summary statistics of a driver, on its transformed scale."""

    values: Floats
    """The centers of the driver's levels."""
    mean: float
    minimum: float
    maximum: float
    """`mean`, `minimum` and `maximum` are those of the measurements."""


def _get_probe_value(parameter: Parameter, index: int) -> float:
    """Return a value that the user specified, or else one just below 1 that depends on `index`."""
    for value in (parameter.start, parameter.held, parameter.lower, parameter.upper):
        if value is not None:
            return value
    return 1 - (_PROBE_SPACING * (1 + index)) % 1


class Model(ABC):
    """A rule from named parameters to the blocks of a QBD. For one of your own, use `Custom` or `Diffusion`.

    Attributes
    ----------
    name : str
    parameters : tuple of Parameter
    """

    # Only `name`, `parameters` and `generator` are public. The rest serves this package, and may change.
    name: str
    parameters: tuple[Parameter, ...]
    phase_names: tuple[str, ...] = ()  # Empty where the phases are just numbered from 1.
    _in_trait_units = True  # Whether the parameters keep their meaning on another grid.
    remark = ""
    is_multimodal = True
    is_frozen = False  # Whether it was saved as blocks, valid for only one set of values.
    is_driven = False  # If true, it needs `driver`, and `compute_driven_rates` replaces `build_blocks`.
    driver: DriverScale

    def generator(self, params: ParameterValues, grid: Grid | None = None) -> Generator:
        """Build the chain at these parameters.

        Parameters
        ----------
        params : mapping or sequence
            A value for each of `parameters`, by name or in order.
        grid : chain.Grid, optional
            Models in trait units need it. The others default to 101 levels.

        Returns
        -------
        chain.Generator
            The rates of its jumps.
        """
        if self.is_driven:
            raise ModelError(f"{self.name} needs a driver, so it has no generator of its own. Fit it with driver=.")
        if grid is None and self._in_trait_units:
            raise ModelError(f"{self.name} is in trait units, so it needs grid=Grid(lower, upper, levels).")
        values = to_value_array(self.parameters, params, self.get_aliases())
        return self.build_generator(values, grid or Grid(0.0, 1.0))

    def __repr__(self) -> str:
        return f"<{self.name}: {', '.join(parameter.name for parameter in self.parameters)}>"

    @property
    def description(self) -> Description:
        """The description of the unbounded model. A user-defined model is its own hypothesis."""
        return Description(Hypothesis(f"the model {self.name}"), "follows a process that we defined")

    @property
    def name_without_grid(self) -> str:
        return self.name

    @abstractmethod
    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        """Return `(up, down, within)`. `values` may be complex, unless `differentiate_rates` is overridden."""

    def compute_driven_rates(self, values: Floats, grid: Grid) -> tuple[Floats, Floats]:
        """Return the up and down rates, with a column for each driver value and optionally a row for each level."""
        raise ModelError(f"{self.name} does not use a driver.")

    def with_driver(self, driver: DriverScale) -> Model:
        driven = copy.copy(self)
        driven.driver = driver
        return driven

    def build_generator(self, values: Floats, grid: Grid) -> Generator:
        return Generator(*self.build_blocks(values, grid), levels=grid.levels)

    def compute_jump_rates(self, values: Floats, grid: Grid) -> Floats:
        """Return the rates of the blocks, or the driven rates, as one array."""
        if self.is_driven:
            return np.array([np.atleast_2d(rates) for rates in self.compute_driven_rates(values, grid)])
        rates = stack_blocks(*self.build_blocks(values, grid), grid.levels)
        phase = np.arange(rates.shape[-1])
        rates[WITHIN][:, phase, phase] = 0.0
        return rates

    def differentiate_rates(self, values: Floats, grid: Grid, index: int, scale: float) -> Floats:
        """Differentiate the rates with respect to parameter `index`, of typical size `scale`, by a complex step."""
        step = _COMPLEX_STEP * scale
        perturbed = values.astype(complex)
        perturbed[index] += 1j * step
        return self.compute_jump_rates(perturbed, grid).imag / step

    def build_process(self, values: Floats) -> SwitchingDiffusion | None:
        """Return the continuous, unbounded process, or None if the model is defined only on a grid."""
        return None

    @property
    def requires_grid(self) -> bool:
        """Whether the model is defined only on a grid of levels."""
        return self.build_process(np.ones(len(self.parameters))) is None

    @property
    def has_optima(self) -> bool:
        """Whether each phase reverts to an optimum that `build_process` specifies."""
        process = self.build_process(np.ones(len(self.parameters)))
        return process is not None and process.has_optima

    def get_aliases(self) -> dict[str, str]:
        """Return a mapping from alternative parameter names to canonical ones."""
        return {}

    def get_constructor_arguments(self) -> ConstructorArguments:
        """Return the arguments that rebuild a built-in model."""
        return {}

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        """Return the nested models, each with a map from its parameters to (some of) this model's."""
        return []

    def compute_probe_rates(self, grid: Grid) -> Floats:
        """Compute the rates with all parameters near 1 but distinct, in case a function divides by a difference."""
        values = [_get_probe_value(parameter, index) for index, parameter in enumerate(self.parameters)]
        return self.compute_jump_rates(np.array(values, dtype=float), grid)

    def count_phases(self, grid: Grid) -> int:
        return int(self.compute_probe_rates(grid).shape[-1])

    def sort_phases(self, values: Floats) -> Floats:
        """Return equivalent values with the interchangeable phases in canonical order."""
        return values

    def with_phase_names(self, names: Sequence[str], count: int) -> Model:
        """Return a copy of this model, which has `count` phases, with the phases named `names`."""
        if len(names) != count:
            raise ModelError(
                f"{self.name} has {count} regime(s), but the observed states have {len(names)} name(s): "
                f"{format_items(names)}. Number them from 1 to {count}, or use a model such as "
                "models.HiddenRates(phases=[every name])."
            )
        named = copy.copy(self)
        named.phase_names = tuple(names)
        return named


def validate_phase_names(names: Sequence[object]) -> tuple[str, ...]:
    """Return `names` as strings. Raise `ModelError` unless they are distinct."""
    texts = tuple(map(str, names))
    if isinstance(names, str) or not texts or len(set(texts)) < len(texts):
        raise ModelError(f"The names of the regimes must be a list of different names, not {names!r}.")
    return texts
