"""Phase changes and histories along the branches of the user's tree, excluding the stem."""

from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints


class PhaseChanges(NamedTuple):
    """Posterior phase changes on the branch above each node."""

    probability: Floats  # Of at least one change of phase.
    expected_counts: Floats  # By node, source phase and target phase.
    time_fractions: Floats  # Expected fraction of the branch in each phase. All 0 for a zero-length branch.


class PhaseHistory(NamedTuple):
    """One posterior draw of the phase history. The last three fields have one entry per change, in any order."""

    node_phases: Ints
    node: Ints  # The child node of the change's branch.
    time: Floats  # Since the start of that branch.
    phase: Ints  # The phase after the change.


def create_empty_changes(node_count: int, phase_count: int) -> PhaseChanges:
    return PhaseChanges(
        np.zeros(node_count), np.zeros((node_count, phase_count, phase_count)), np.zeros((node_count, phase_count))
    )


def normalize_rows(times: Floats) -> Floats:
    """Divide each row by its sum, if that is positive."""
    total = times.sum(axis=-1, keepdims=True)
    return times / np.where(total > 0, total, 1.0)
