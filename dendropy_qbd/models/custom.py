"""Models from the user's own functions."""

import inspect
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_choices

from .base import Blocks, Model, validate_phase_names
from .chain.generator import Generator
from .chain.grid import Grid
from .hypotheses import Complexity, Description
from .parameter import DOMAINS, Parameter
from .process import build_diagonal_blocks, compute_level_rates

# Fourth-order differences as {offset: weight}: central, and one-sided for the edge of a domain.
_CENTRAL_STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
_ONE_SIDED_STENCIL = {1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}
_CENTRAL_STEP = 1e-3  # Relative to the margin. Truncation (step⁴) and rounding (ε / step) are then both near 1e-12.
_ONE_SIDED_STEP = 1e-4  # Of the parameter's typical size.
_MIN_RELATIVE_MARGIN = 1e-9  # Relative to the typical size. Below it, a central step is lost to rounding.


class _UserFunction[Returned]:
    """A user's function, called with the named values that its signature accepts."""

    def __init__(self, function: Callable[..., Returned], positional: int = 0) -> None:
        if not callable(function):
            raise ModelError(f"Expected a function of named parameters, not {function!r}.")
        self._function = function
        arguments = list(inspect.signature(function).parameters.values())[positional:]
        self.has_var_keyword = any(a.kind is a.VAR_KEYWORD for a in arguments)
        self.names = [a.name for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]

    def __call__(self, named: dict[str, float | Grid], *leading: Floats) -> Returned:
        keywords = {k: v for k, v in named.items() if k in self.names or (self.has_var_keyword and k != "grid")}
        return self._function(*leading, **keywords)


class _UserModel(Model):
    def __init__(
        self,
        functions: Sequence[_UserFunction[object]],
        parameters: Sequence[Parameter],
        name: str,
        phases: Sequence[str] | None,
    ) -> None:
        if not all(isinstance(parameter, Parameter) for parameter in parameters):
            raise ModelError("parameters must be a list of models.Parameter objects.")
        declared = {parameter.name: parameter for parameter in parameters}
        names = list(dict.fromkeys(n for function in functions for n in function.names if n != "grid"))
        for extra in declared.keys() - names:
            if not any(function.has_var_keyword for function in functions):
                raise ModelError(f"The function has no argument {extra!r}. {format_choices(extra, names)}")
        self.parameters = tuple(declared.get(n, Parameter(n)) for n in dict.fromkeys([*names, *declared]))
        self.name = name
        self.phase_names = () if phases is None else validate_phase_names(phases)

    def _build_arguments(self, values: Floats, grid: Grid) -> dict[str, float | Grid]:
        named = {p.name: value for p, value in zip(self.parameters, values.tolist(), strict=True)}
        return named | {"grid": grid}

    def build_generator(self, values: Floats, grid: Grid) -> Generator:
        generator = super().build_generator(values, grid)
        if self.phase_names and len(self.phase_names) != generator.phases:
            raise ModelError(f"{self.name} names {len(self.phase_names)} regimes but has {generator.phases}.")
        return generator

    def differentiate_rates(self, values: Floats, grid: Grid, index: int, scale: float) -> Floats:
        """Use finite differences, because a user's function may not support complex numbers."""
        low, high = DOMAINS[self.parameters[index].kind]
        margin = min(values[index] - low, high - values[index])
        if margin < _MIN_RELATIVE_MARGIN * scale:
            stencil = _ONE_SIDED_STENCIL
            direction = -1 if high - values[index] == margin else 1
            step = direction * _ONE_SIDED_STEP * scale
        else:
            stencil = _CENTRAL_STENCIL
            step = _CENTRAL_STEP * (margin if margin < np.inf else scale)
        center = self.compute_jump_rates(values, grid)
        unit = np.eye(len(values))[index]
        # Differences from the centre make the derivative of an untouched rate exactly zero.
        changes = [w * (self.compute_jump_rates(values + k * step * unit, grid) - center) for k, w in stencil.items()]
        return np.sum(changes, axis=0) / step


class Custom(_UserModel):
    """A QBD from a function of named parameters that returns the blocks `(up, down, within)`.

    Parameters
    ----------
    blocks : callable
        Returns what `chain.Generator` takes. An argument called `grid` is given the `chain.Grid`; every other
        is a parameter.
    parameters : list of Parameter
        Describes the arguments that are not rates in levels per unit time.
    name : str, optional
        By default, the function's.
    phases : list of str, optional
        Names for the phases.

    Examples
    --------
    >>> def walk(rise, fall):
    ...     return [[rise]], [[fall]], [[0]]
    >>> Custom(walk)
    <walk: rise, fall>
    """

    def __init__(
        self,
        blocks: Callable[..., Blocks],
        parameters: Sequence[Parameter] = (),
        *,
        name: str | None = None,
        phases: Sequence[str] | None = None,
    ) -> None:
        self._function = _UserFunction(blocks)
        self._in_trait_units = "grid" in self._function.names
        function_name = getattr(blocks, "__name__", "")
        default_name = function_name if function_name.isidentifier() else "Custom"
        super().__init__([self._function], parameters, name or default_name, phases)

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        blocks = self._function(self._build_arguments(values, grid))
        if not isinstance(blocks, Sequence | np.ndarray) or len(blocks) != 3:
            raise ModelError(f"The function of {self.name} must return three blocks: (up, down, within).")
        return blocks[0], blocks[1], blocks[2]


class Diffusion(_UserModel):
    """The diffusion dX = drift(X) dt + √variance(X) dW (Itô), between reflecting bounds.

    Parameters
    ----------
    drift, variance : callable
        Functions of a column of trait values `x` (on the transformed scale), then of named parameters. They
        return a number, a value for each `x`, or, with several regimes, a column for each.
    parameters : list of Parameter
        Describes every parameter.
    switching : callable, optional
        A function of named parameters that returns the square matrix of the rates of switching.
    name : str
        For tables and summaries.
    phases : list of str, optional
        Names for the regimes.
    driven : bool
        Whether `drift` and `variance` take a row of the driver's values, on its transformed scale, after `x`.

    Examples
    --------
    >>> Diffusion(
    ...     lambda x, alpha: -alpha * x**3,
    ...     lambda x, sigma2: sigma2,
    ...     [Parameter("alpha", "rate"), Parameter("sigma2", "variance")],
    ... )
    <Diffusion: alpha, sigma2>
    """

    def __init__(
        self,
        drift: Callable[..., ArrayLike],
        variance: Callable[..., ArrayLike],
        parameters: Sequence[Parameter],
        *,
        switching: Callable[..., ArrayLike] | None = None,
        name: str = "Diffusion",
        phases: Sequence[str] | None = None,
        driven: bool = False,
    ) -> None:
        if driven and (switching or phases):
            raise ModelError("A driven diffusion has one regime. Leave out switching and phases, or driven=True.")
        self.is_driven = bool(driven)
        self._drift = _UserFunction(drift, positional=1 + self.is_driven)
        self._variance = _UserFunction(variance, positional=1 + self.is_driven)
        self._switching = _UserFunction(switching or (lambda: [[0.0]]))
        super().__init__([self._drift, self._variance, self._switching], parameters, name, phases)
        if undeclared := [p.name for p in self.parameters if p not in parameters]:
            raise ModelError(
                f"Say what kind of quantity {undeclared[0]!r} is, as in Parameter({undeclared[0]!r}, 'variance')."
            )

    @property
    def description(self) -> Description:
        base = super().description
        hypothesis = base.hypothesis._replace(complexity=Complexity.DEPENDENCE)
        return base._replace(hypothesis=hypothesis) if self.is_driven else base

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        within = np.atleast_2d(self._switching(self._build_arguments(values, grid)))
        up, down = self._compute_rates(values, grid, len(within))
        return build_diagonal_blocks(up), build_diagonal_blocks(down), within

    def compute_driven_rates(self, values: Floats, grid: Grid) -> tuple[Floats, Floats]:
        return self._compute_rates(values, grid, len(self.driver.values), self.driver.values[None])

    def _compute_rates(self, values: Floats, grid: Grid, columns: int, *driver: Floats) -> tuple[Floats, Floats]:
        named = self._build_arguments(values, grid)

        def evaluate_at(points: Floats, function: _UserFunction[ArrayLike]) -> Floats:
            result = np.asarray(function(named, points[:, None], *driver), dtype=float)
            try:
                return np.broadcast_to(result, (len(points), columns))
            except ValueError:
                raise ModelError(
                    f"A function of {self.name} returned the shape {result.shape}. It needs a row for each of the "
                    f"{len(points)} values of x and a column for each of the {columns} "
                    f"{'values of the driver' if driver else 'phase(s)'}, or one of either."
                ) from None

        edge, center = evaluate_at(grid.edges, self._variance), evaluate_at(grid.centres, self._variance)
        if not ((edge >= 0).all() and (center >= 0).all()):
            raise ModelError(f"The variance of {self.name} is negative or NaN within the bounds. Keep it positive.")
        up, down = compute_level_rates(evaluate_at(grid.edges, self._drift), edge, grid)
        # In Itô's form the flux differences variance × density, so a level leaves at its own variance.
        up_factor = np.divide(center, edge[1:], out=np.ones_like(center), where=edge[1:] > 0)
        down_factor = np.divide(center, edge[:-1], out=np.ones_like(center), where=edge[:-1] > 0)
        return up * up_factor, down * down_factor
