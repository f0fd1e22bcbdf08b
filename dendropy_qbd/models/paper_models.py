"""The five models of Nigus, Holland and O'Reilly (2025). Their rates are in levels per unit time."""

import numpy as np

from dendropy_qbd._utils.arrays import Floats

from .base import Blocks, ConstructorArguments, Embedding, Model
from .chain.grid import Grid
from .hypotheses import FAST_PHASES, QBD_CITATION, Description
from .parameter import Parameter


def _make_rate_parameters(prefix: str, count: int) -> tuple[Parameter, ...]:
    return tuple(Parameter(f"{prefix}{number}") for number in range(1, count + 1))


def _allocate_blocks(phases: int, values: Floats) -> Floats:
    return np.zeros((3, phases, phases), dtype=values.dtype)


class _PaperModel(Model):
    _in_trait_units = False
    _phase_description: str

    @property
    def description(self) -> Description:
        return Description(FAST_PHASES, f"steps from level to level, driven by {self._phase_description}", QBD_CITATION)


class QBD0(_PaperModel):
    """A rising and a falling phase, redrawn at each jump: `rate`, or `lambda` and `mu` if not `tied`.

    Parameters
    ----------
    tied : bool
        Whether rising and falling have one rate.
    """

    _phase_description = "a rising and a falling phase"
    remark = "QBD0 has no drift, whatever its rates."

    def __init__(self, *, tied: bool = True) -> None:
        self._tied = tied
        self.name = "QBD0" if tied else "QBD0(untied)"
        self.parameters = (Parameter("rate"),) if tied else (Parameter("lambda"), Parameter("mu"))

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        up, down, within = _allocate_blocks(2, values)
        up[0], down[1] = values[0] / 2, values[-1] / 2
        return up, down, within

    def get_constructor_arguments(self) -> ConstructorArguments:
        return {"tied": self._tied}

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        if self._tied:
            return []
        return [(QBD0(), lambda tied: {"lambda": tied["rate"], "mu": tied["rate"]})]


class QBD1(_PaperModel):
    """Two rising phases and one falling: `lambda1..3`, `mu`."""

    name = "QBD1"
    parameters = (*_make_rate_parameters("lambda", 3), Parameter("mu"))
    _phase_description = "two rising phases and a falling one"
    remark = "QBD1 cannot drift downwards."

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        up, down, within = _allocate_blocks(3, values)
        up[0, 1], up[0, 2], up[2, 0] = values[:3]
        down[1] = values[3] / 3
        return up, down, within


class QBD2(_PaperModel):
    """Two rising and two falling phases: `lambda1..5`, `mu1..5`."""

    name = "QBD2"
    parameters = (*_make_rate_parameters("lambda", 5), *_make_rate_parameters("mu", 5))
    _phase_description = "two rising and two falling phases"

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        up, down, within = _allocate_blocks(4, values)
        up[0, 1:], up[2, :2] = values[:3], values[3:5]
        down[1, [0, 2, 3]], down[3, :2] = values[5:8], values[8:]
        return up, down, within


class QBD3(_PaperModel):
    """Two rising, two falling and one resting phase, redrawn at each jump: `r1..8`."""

    name = "QBD3"
    parameters = _make_rate_parameters("r", 8)
    _phase_description = "two rising phases, two falling and a resting one"

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        up, down, within = _allocate_blocks(5, values)
        up[0], up[1], down[2], down[3] = values[:4]
        within[4, :4] = values[4:]
        return up, down, within


class QBD4(_PaperModel):
    """Five phases in a line from rising to falling: `alpha` (held at 0.9), `beta`, `r1..5`.

    A jump keeps the phase with probability `alpha`. The resting phase turns to falling with probability `beta`.
    """

    name = "QBD4"
    parameters = (
        Parameter("alpha", "probability", held=0.9),
        Parameter("beta", "probability"),
        *_make_rate_parameters("r", 5),
    )
    _phase_description = "five phases in a line from rising to falling"
    remark = "QBD4 drifts downwards when beta is above 0.5."

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        stay, beta, r1, r2, r3, r4, r5 = values
        move = 1 - stay
        up, down, within = _allocate_blocks(5, values)
        up[0, :2] = stay * r1, move * r1
        up[1, :3] = move * r2 / 2, stay * r2, move * r2 / 2
        within[2, 1], within[2, 3] = (1 - beta) * r3, beta * r3
        down[3, 2:] = move * r4 / 2, stay * r4, move * r4 / 2
        down[4, 3:] = move * r5, stay * r5
        return up, down, within
