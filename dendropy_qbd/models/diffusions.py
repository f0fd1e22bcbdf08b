"""Built-in one-phase models in trait units: diffusions, which converge as the grid is refined, and `Jumps`."""

from collections.abc import Sequence

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError

from .base import Blocks, Embedding, Model
from .chain.grid import Grid
from .hypotheses import BM_DESCRIPTION, JUMPS, OU_DESCRIPTION, TREND_DESCRIPTION, Description
from .parameter import ALPHA, SIGMA2, THETA, TREND, Parameter, Role
from .phased import Independent
from .process import SwitchingDiffusion, build_diffusion_blocks, build_diffusion_process


class _OnePhaseModel(Model):
    is_multimodal = False

    def _to_named_values(self, values: Floats) -> dict[str, Floats]:
        return {parameter.name: value for parameter, value in zip(self.parameters, values, strict=True)}

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        return build_diffusion_blocks(self._to_named_values(values), np.zeros((1, 1)), grid)

    def build_process(self, values: Floats) -> SwitchingDiffusion:
        return build_diffusion_process(self._to_named_values(values), np.zeros((1, 1)))

    def with_phase_names(self, names: Sequence[str], count: int) -> Model:
        if len(names) > 1:
            return Independent(type(self), names)
        return super().with_phase_names(names, count)


class BoundedBM(_OnePhaseModel):
    """Brownian motion between reflecting bounds: `sigma2`."""

    name = "BoundedBM"
    parameters = (SIGMA2,)
    name_without_grid = "BM"
    requires_grid = True
    description = BM_DESCRIPTION


class Trend(_OnePhaseModel):
    """Bounded Brownian motion with a constant drift: `sigma2`, `trend`."""

    name = "Trend"
    parameters = (SIGMA2, TREND)
    description = TREND_DESCRIPTION

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        return [(BoundedBM(), lambda params: params | {"trend": 0.0})]


class BoundedOU(_OnePhaseModel):
    """Bounded Brownian motion attracted towards an optimum: `sigma2`, `alpha`, `theta`."""

    name = "BoundedOU"
    parameters = (SIGMA2, ALPHA, THETA)
    name_without_grid = "OU"
    requires_grid = True
    description = OU_DESCRIPTION

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        return [(BoundedBM(), lambda params: params | {"alpha": 0.0})]


JUMP_RATE = Parameter("jump_rate", "rate", role=Role.JUMP_RATE)
JUMP_SD = Parameter("jump_sd", "spread", role=Role.JUMP_SIZE)


class Jumps(Model):
    """Diffusion with random jumps. Like BM, it is public only by name."""

    name = "Jumps"
    parameters = (SIGMA2, JUMP_RATE, JUMP_SD)
    description = Description(
        JUMPS,
        "diffuses at a constant rate, and also jumps at random times, by normal amounts with a mean of 0",
        "Landis and Schraiber 2017",
    )

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        raise ModelError("Jumps has no chain, as a QBD moves one level at a time. Leave levels and bounds out.")

    def count_phases(self, grid: Grid) -> int:
        return 1

    def build_process(self, values: Floats) -> SwitchingDiffusion:
        sigma2, rate, sd = values
        return build_diffusion_process({SIGMA2.name: sigma2}, np.array([[rate]]))._replace(jump_sd=float(sd))

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        return [(BoundedBM(), lambda params: params | {JUMP_RATE.name: 0.0})]
