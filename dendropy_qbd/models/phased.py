"""Extension of a one-phase diffusion to a model with several phases."""

from collections.abc import Sequence
from itertools import combinations, permutations
from numbers import Integral
from typing import NamedTuple, cast

import numpy as np

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.formatting import format_list

from .base import Blocks, ConstructorArguments, Embedding, Model, validate_phase_names
from .chain.grid import Grid
from .hypotheses import HIDDEN_REGIMES, QBD_CITATION, Description
from .parameter import Parameter, Role
from .process import SwitchingDiffusion, build_diffusion_blocks, build_diffusion_process

DEFAULT_PHASES = 2

_SWITCHING_DESCRIPTIONS = {
    "equal": "one rate",
    "symmetric": "a rate for each pair",
    "free": "a rate for each direction",
}
SWITCHING_STRUCTURES = tuple(_SWITCHING_DESCRIPTIONS)

type _Switch = tuple[int, int]  # From one phase to another.


class PhaseValues(NamedTuple):
    """A phased model's values, under the names of its one-phase model."""

    shared: dict[str, Floats]  # One value each.
    per_phase: dict[str, Floats]  # A value for each phase.
    within: Floats  # The rates of switching, `(phases, phases)`.

    @property
    def named(self) -> dict[str, Floats]:
        return self.shared | self.per_phase

    def reorder_phases(self, order: Ints) -> PhaseValues:
        """Return the same process with its phases permuted by `order`."""
        per_phase = {name: values[order] for name, values in self.per_phase.items()}
        return PhaseValues(self.shared, per_phase, self.within[np.ix_(order, order)])

    def split_phases(self, copies: int) -> PhaseValues:
        """Return the same process with each phase split into `copies` identical ones. Switching rates must be equal."""
        if copies == 1:
            return self
        per_phase = {name: values.repeat(copies) for name, values in self.per_phase.items()}
        count = len(self.within) * copies
        return PhaseValues(self.shared, per_phase, np.full((count, count), self.within[0, 1] / copies))


def _group_switches(switching: str, count: int) -> list[list[_Switch]]:
    """Return, for each switching parameter, the switches that have it as their rate."""
    directed = list(permutations(range(count), 2))
    schemes = {
        "equal": [directed],
        "symmetric": [[(low, high), (high, low)] for low, high in combinations(range(count), 2)],
        "free": [[switch] for switch in directed],
    }
    if switching not in schemes:
        raise ModelError(f"There is no switching {switching!r}. {format_choices(switching, schemes)}")
    return schemes[switching]


class Phased(Model):
    """A one-phase model with some of its parameters given to each phase."""

    _base_model: type[Model]
    _varying: tuple[str, ...]  # The first of them sorts the phases, and the next breaks ties.

    def __init__(self, phases: int | Sequence[str] = DEFAULT_PHASES, *, switching: str = "equal") -> None:
        if isinstance(phases, Sequence | np.ndarray):
            self.phase_names = validate_phase_names(phases)
        elif not isinstance(phases, Integral):
            raise ModelError(f"phases must be an integer or a list of names, not {phases!r}.")
        count = len(self.phase_names) or int(cast(int, phases))
        if count < 2:
            raise ModelError(f"{type(self).__name__} needs at least 2 regimes; with one, use {self._base_model.name}.")
        limits.check_grid_size(1, count)
        self._phase_count = count
        self.switching = switching  # "equal", "symmetric" or "free".
        self._switches = _group_switches(switching, count)
        self.name = self.format_name()
        self.parameters = self._build_parameters(self.phase_names or range(1, count + 1))

    def _format_varying(self) -> list[str]:
        return []

    def format_name(self, *extra_options: str) -> str:
        """Format the name with its non-default options, as in `HiddenRates(3, free)`."""
        count = [] if self._phase_count == DEFAULT_PHASES else [str(self._phase_count)]
        switching = [] if self.switching == "equal" else [self.switching]
        options = [*count, *self._format_varying(), *switching, *extra_options]
        return f"{type(self).__name__}({', '.join(options)})" if options else type(self).__name__

    @property
    def description(self) -> Description:
        roles = format_list(p.role.value for p in self._base_model.parameters if p.role and p.name in self._varying)
        dynamics = "is attracted towards an optimum" if self.has_optima else "diffuses"
        definition = (
            f"{dynamics} in {self._phase_count} regimes, each with its own {roles}, between which lineages switch at "
            f"{_SWITCHING_DESCRIPTIONS[self.switching]}"
        )
        return Description(HIDDEN_REGIMES, definition, f"after {QBD_CITATION}")

    def _build_parameters(self, phases: Sequence[str | int]) -> tuple[Parameter, ...]:
        parameters: list[Parameter] = []
        for base in self._base_model.parameters:
            if base.name in self._varying:
                parameters += [base.with_regime(phase) for phase in phases]
            else:
                parameters.append(base)
        for switches in self._switches:
            source, target = switches[0]
            suffix = "" if self.switching == "equal" else f"_{phases[source]}_{phases[target]}"
            parameters.append(Parameter(f"switch{suffix}", "rate", role=Role.SWITCH))
        return tuple(parameters)

    def unpack(self, values: Floats) -> PhaseValues:
        """Split `values`, in the order of `parameters`, into shared, per-phase and switching values."""
        shared, per_phase = {}, {}
        offset = 0
        for base in self._base_model.parameters:
            if base.name in self._varying:
                per_phase[base.name] = values[offset : offset + self._phase_count]
                offset += self._phase_count
            else:
                shared[base.name] = values[offset : offset + 1]
                offset += 1
        within = np.zeros((self._phase_count, self._phase_count), dtype=values.dtype)
        for rate, switches in zip(values[offset:], self._switches, strict=True):
            for switch in switches:
                within[switch] = rate
        return PhaseValues(shared, per_phase, within)

    def pack(self, values: PhaseValues) -> Floats:
        """Invert `unpack`. A shared value is broadcast if this model has one for each phase."""
        trait_values = [
            np.broadcast_to(values.named[base.name], self._phase_count if base.name in self._varying else 1)
            for base in self._base_model.parameters
        ]
        switching_values = [values.within[switches[0]] for switches in self._switches]
        return np.concatenate([*trait_values, switching_values])

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        unpacked = self.unpack(values)
        return build_diffusion_blocks(unpacked.named, unpacked.within, grid)

    def build_process(self, values: Floats) -> SwitchingDiffusion:
        unpacked = self.unpack(values)
        return build_diffusion_process(unpacked.named, unpacked.within)

    def sort_phases(self, values: Floats) -> Floats:
        unpacked = self.unpack(values)
        order = np.lexsort([unpacked.per_phase[name] for name in reversed(self._varying)])
        return self.pack(unpacked.reorder_phases(order))

    def get_aliases(self) -> dict[str, str]:
        if not self.phase_names:
            return {}
        numbered = self._build_parameters(range(1, self._phase_count + 1))
        return {alias.name: parameter.name for alias, parameter in zip(numbered, self.parameters, strict=True)}

    def get_constructor_arguments(self) -> ConstructorArguments:
        return {"phases": list(self.phase_names) or self._phase_count, "switching": self.switching}

    def with_phase_names(self, names: Sequence[str], count: int) -> Model:
        if self._phase_count != DEFAULT_PHASES or len(names) < 2:  # The number of names overrides the default.
            super().with_phase_names(names, count)
        return self._create_variant(names, self.switching)

    def _create_variant(self, phases: int | Sequence[str], switching: str) -> Phased:
        """Return the same kind of model with other `phases` or `switching`."""
        return type(self)(phases, switching=switching)

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        if self.switching != "equal":
            nested_switching = "symmetric" if self.switching == "free" and self._phase_count > 2 else "equal"
            simpler = self._create_variant(self.phase_names or self._phase_count, nested_switching)
            return [self._build_embedding(simpler)]
        phases = self.phase_names or range(1, self._phase_count + 1)

        def copy_to_phases(params: dict[str, float]) -> dict[str, float]:
            return params | {f"{name}_{phase}": params[name] for name in self._varying for phase in phases}

        divisors = [count for count in range(2, self._phase_count) if self._phase_count % count == 0]
        merged = [self._build_embedding(self._create_variant(n, "equal"), self._phase_count // n) for n in divisors]
        return [(self._base_model(), copy_to_phases), *merged]

    def _build_embedding(self, simpler: Phased, copies: int = 1) -> tuple[Model, Embedding]:
        """Return `simpler` with the embedding that maps each of its phases to `copies` identical phases."""
        names = [parameter.name for parameter in self.parameters]

        def embed(params: dict[str, float]) -> dict[str, float]:
            nested_values = simpler.unpack(np.array([params[p.name] for p in simpler.parameters]))
            embedded_values = self.pack(nested_values.split_phases(copies))
            return params | dict(zip(names, embedded_values, strict=True))

        return simpler, embed


def describe_independent_character(rate_names: Sequence[str]) -> str:
    rates = f"the rate {rate_names[0]!r}" if len(rate_names) == 1 else f"the rates {format_list(map(repr, rate_names))}"
    return f"The observed character evolves at {rates}, with no effect on the trait."


class Independent(Phased):
    """A one-phase model beside an observed character that has no effect on it: the null model of dependence."""

    _varying = ()
    is_multimodal = False

    def __init__(self, base_model: type[Model], phases: Sequence[str], switching: str = "equal") -> None:
        self._base_model = base_model
        super().__init__(phases, switching=switching)
        self.name = base_model.name
        self.remark = describe_independent_character([p.name for p in self.parameters if p.role is Role.SWITCH])

    def with_switching(self, switching: str) -> Independent:
        """Return the same model, with another structure for the character's rates."""
        return Independent(self._base_model, self.phase_names, switching)

    @property
    def description(self) -> Description:
        return self._base_model().description

    @property
    def name_without_grid(self) -> str:
        return self._base_model().name_without_grid

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        return self._base_model().list_nested_models()
