"""Discretization settings. Every error falls at least geometrically from one resolution to the next."""

from typing import NamedTuple


class Resolution(NamedTuple):
    spacing: float
    """Of a lattice, in the narrowest standard deviation that it sums over. The error is 2 exp(-2π² / spacing²)."""
    half_width_sd: float
    """Of a window beyond the posterior means, in the widest standard deviation."""
    oversampling: float
    """How much finer a lattice may get for a narrow kernel, before its partial is interpolated instead."""
    max_points: int
    """Of one lattice."""
    digits: float
    """The target accuracy of a mixture's Gauss rule, for ordinary data."""
    min_nodes: int
    max_nodes: int
    """Of that rule. Only a higher `min_nodes` extends it further into the tails."""
    per_octave: int
    """Knots of the transition table per doubling of length."""
    taps: int
    """Knots from which a length is interpolated."""
    max_path_switches: float
    """The maximum expected switches, or e-foldings of mean reversion, in a knot made from single paths."""
    piece_e_folds: float
    """The most e-foldings in one piece of a branch, where the fluid has several dimensions."""
    max_pieces: int
    peak_half_width: float
    """The half-width, in standard deviations, of the final quartic that locates the best root value."""


COARSE = Resolution(
    spacing=1.5,
    half_width_sd=4.3,
    oversampling=3.0,
    max_points=10_000,
    digits=2.5,
    min_nodes=2,
    max_nodes=8,
    per_octave=2,
    taps=6,
    max_path_switches=2.0**-4,
    piece_e_folds=4.0,
    max_pieces=2,
    peak_half_width=0.5,
)
"""For local optimization."""

STANDARD = Resolution(
    spacing=1.1,
    half_width_sd=6.0,
    oversampling=6.0,
    max_points=30_000,
    digits=6.0,
    min_nodes=4,
    max_nodes=24,
    per_octave=4,
    taps=8,
    max_path_switches=2.0**-6,
    piece_e_folds=1.0,
    max_pieces=8,
    peak_half_width=0.1,
)
"""Smooth enough for Newton's method and for profiles."""


def _build_finer_resolution(steps: int) -> Resolution:
    return Resolution(
        spacing=0.8 + 0.3 / 2**steps,
        half_width_sd=6.0 + steps,
        oversampling=6.0 * 1.5**steps,
        max_points=40_000,
        digits=6.0 + 2 * steps,
        min_nodes=round(4 * 2.0**steps),
        max_nodes=round(24 * 1.35**steps),
        per_octave=5 + steps // 2,
        taps=10,
        max_path_switches=2.0 ** (-6 - steps),
        piece_e_folds=0.5**steps,
        max_pieces=8 * 2**steps,
        peak_half_width=0.1,
    )


FINER = tuple(_build_finer_resolution(steps) for steps in range(1, 5))
"""Tried in turn, until two levels agree."""
