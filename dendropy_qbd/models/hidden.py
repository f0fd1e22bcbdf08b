"""Built-in models in trait units whose parameters depend on a phase that switches along the tree."""

from collections.abc import Iterable, Sequence

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_choices

from .base import Blocks, ConstructorArguments, Embedding, Model
from .chain.grid import Grid
from .diffusions import BoundedBM, BoundedOU, Trend
from .hypotheses import Description
from .parameter import Role
from .phased import DEFAULT_PHASES, Phased

REGIME_PARAMETERS = ("sigma2", "alpha", "theta")
_DEFAULT_VARY = ("sigma2", "theta")
_SORT_KEYS = ("theta", "sigma2", "alpha")


class HiddenRates(Phased):
    """Brownian motion with a rate for each regime: `sigma2_1`, `sigma2_2`, …, `switch`.

    Parameters
    ----------
    phases : int or list of str
        The number of regimes, or their names. Hidden ones come out from slow to fast.
    switching : {"equal", "symmetric", "free"}
        One rate `switch` from each regime to each other; a rate `switch_i_j` for each pair; or one for each
        direction.
    """

    _base_model = BoundedBM
    _varying = ("sigma2",)


class HiddenOptima(Phased):
    """OU with an optimum for each regime, from low to high: `sigma2`, `alpha`, `theta_1`, …, `switch`.

    Parameters
    ----------
    phases, switching : as for `HiddenRates`
        The regimes, and the rates of switching between them.
    """

    _base_model = BoundedOU
    _varying = ("theta",)


class HiddenTrends(Phased):
    """A drift for each regime, from falling to rising: `sigma2`, `trend_1`, …, `switch`.

    Parameters
    ----------
    phases, switching : as for `HiddenRates`
        The regimes, and the rates of switching between them.
    """

    _base_model = Trend
    _varying = ("trend",)


def _validate_vary(vary: object) -> tuple[str, ...]:
    """Validate `vary`, and return its names in the order of `REGIME_PARAMETERS`."""
    names = list(vary) if isinstance(vary, Iterable) and not isinstance(vary, str) else [vary]
    if not names:
        raise ModelError(f"vary is empty. Give some of {', '.join(REGIME_PARAMETERS)}; or, with none, use OU.")
    for name in names:
        if not isinstance(name, str) or name not in REGIME_PARAMETERS:
            raise ModelError(f"HiddenRegimes cannot vary {name!r}. {format_choices(name, REGIME_PARAMETERS)}")
    return tuple(name for name in REGIME_PARAMETERS if name in names)


class HiddenRegimes(Phased):
    """OU in which each regime has its own rate, alpha or optimum: `sigma2_1`, …, `alpha`, `theta_1`, …, `switch`.

    Parameters
    ----------
    phases, switching : as for `HiddenRates`
        Hidden regimes come out in the order of `theta` if that varies, and else of `sigma2`, or of `alpha`.
    vary : list of {"sigma2", "alpha", "theta"}
        The parameters of which each regime has its own value.

    Examples
    --------
    >>> HiddenRegimes(vary=["alpha", "theta"])
    <HiddenRegimes(alpha+theta): sigma2, alpha_1, alpha_2, theta_1, theta_2, switch>
    """

    _base_model = BoundedOU

    def __init__(
        self,
        phases: int | Sequence[str] = DEFAULT_PHASES,
        *,
        vary: Sequence[str] = _DEFAULT_VARY,
        switching: str = "equal",
    ) -> None:
        self._vary = _validate_vary(vary)
        self._varying = tuple(name for name in _SORT_KEYS if name in self._vary)
        super().__init__(phases, switching=switching)

    def _format_varying(self) -> list[str]:
        return [] if self._vary == _DEFAULT_VARY else ["+".join(self._vary)]

    def get_constructor_arguments(self) -> ConstructorArguments:
        return super().get_constructor_arguments() | {"vary": list(self._vary)}

    def _create_variant(self, phases: int | Sequence[str], switching: str) -> Phased:
        return type(self)(phases, vary=self._vary, switching=switching)

    def list_nested_models(self) -> list[tuple[Model, Embedding]]:
        phases, nested = self.phase_names or self._phase_count, super().list_nested_models()
        for shared in self._vary:
            remaining = [name for name in self._vary if name != shared]
            if remaining == ["theta"]:
                nested.append(self._build_embedding(HiddenOptima(phases, switching=self.switching)))
            elif remaining:
                nested.append(self._build_embedding(HiddenRegimes(phases, vary=remaining, switching=self.switching)))
            elif remaining:
                nested.append(
                    self._build_embedding(HiddenRegimes(phases, vary=remaining, switching=self.switching), copies=1)
                )
        if "sigma2" in self._vary:
            zero_alphas = {p.name: 0.0 for p in self.parameters if p.role is Role.MEAN_REVERSION}
            nested.append((HiddenRates(phases, switching=self.switching), lambda rates: rates | zero_alphas))
        return nested


INDEPENDENT = "independent"


class CharacterIndependentRegimes(Model):
    """Hidden regimes that are independent of the character: the null model of Boyko, O'Meara and Beaulieu (2023)."""

    def __init__(self, hidden: Phased) -> None:
        self.hidden, self.parameters = hidden, hidden.parameters
        self.name = hidden.format_name(INDEPENDENT)

    @property
    def description(self) -> Description:
        hidden = self.hidden.description
        definition = f"{hidden.definition}, independently of the observed character"
        return hidden._replace(definition=definition, source="Boyko, O'Meara and Beaulieu 2023")

    @property
    def requires_grid(self) -> bool:
        return self.hidden.requires_grid

    def build_blocks(self, values: Floats, grid: Grid) -> Blocks:
        return self.hidden.build_blocks(values, grid)
