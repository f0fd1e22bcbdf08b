"""Built-in models in which a second trait, the driver, sets the rate or the optimum."""

from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError

from .base import Blocks, Embedding, Model
from .chain.grid import Grid
from .diffusions import BoundedBM
from .hypotheses import DRIVEN_OPTIMUM, DRIVEN_RATE, MOVES_WITH_DRIVER, QBD_CITATION, Description
from .parameter import ALPHA, SIGMA2, THETA, Parameter, Role
from .process import compute_level_rates

SLOPE = Parameter("slope", "real", role=Role.SLOPE)
DRIVER_RATE = Parameter("sigma2_driver", "variance", role=Role.DRIVER_RATE)
CORRELATED = "Correlated"
CORRELATED_DESCRIPTION = Description(
    MOVES_WITH_DRIVER, "moves with the driver at once, by a slope, and otherwise by Brownian motion", "Felsenstein 1985"
)


class _DrivenModel(Model):
    is_driven = True
    is_multimodal = False

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        raise ModelError(f"{self.name} needs a second trait. Give it as driver=.")


class DrivenRate(_DrivenModel):
    """`sigma2_low` and `sigma2_high` are the rates at the driver's least and greatest measured values."""

    name = "DrivenRate"
    parameters = (replace(SIGMA2, name="sigma2_low"), replace(SIGMA2, name="sigma2_high"))
    description = Description(
        DRIVEN_RATE, "diffuses at a rate whose logarithm is linear in the driver", f"after {QBD_CITATION}"
    )

    def compute_rates(self, values: Floats, driver: Floats) -> Floats:
        """Compute the rate at `driver`, for each row of `values`.

        It is constant outside the data, to avoid stiffness.
        """
        fraction = ((driver - self.driver.minimum) / (self.driver.maximum - self.driver.minimum)).clip(0.0, 1.0)
        return values[..., :1] ** (1 - fraction) * values[..., 1:2] ** fraction

    def compute_driven_rates(self, values: Floats, grid: Grid) -> tuple[Floats, Floats]:
        return compute_level_rates(np.zeros(1), self.compute_rates(values, self.driver.values), grid)

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        return [(BoundedBM(), lambda params: params | dict.fromkeys(("sigma2_low", "sigma2_high"), params["sigma2"]))]


class DrivenOptimum(_DrivenModel):
    """Mean reversion to `theta` + `slope` × (the driver minus its measured mean)."""

    name = "DrivenOptimum"
    parameters = (SIGMA2, ALPHA, THETA, SLOPE)
    description = Description(
        DRIVEN_OPTIMUM,
        "is attracted towards an optimum that is linear in the driver",
        "Hansen, Pienaar and Orzack 2008",
    )
    has_optima = True

    def compute_optima(self, values: Floats, driver: Floats) -> Floats:
        _, _, theta, slope = values
        return theta + slope * (driver - self.driver.mean)

    def compute_driven_rates(self, values: Floats, grid: Grid) -> tuple[Floats, Floats]:
        sigma2, alpha, *_ = values
        optima = self.compute_optima(values, self.driver.values)
        return compute_level_rates(alpha * (optima - grid.edges[:, None]), sigma2, grid)

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        return [(BoundedBM(), lambda params: params | {"alpha": 0.0})]
