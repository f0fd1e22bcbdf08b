"""Pruning for two traits, of which the second is Brownian motion and may drive the first. Every value has an error.

A subtree's likelihood, given the pair x at its root, is exp(log_weight + information · x - x · precision x / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.compilation import kernel

LOG_WEIGHT, INFORMATION_Y, INFORMATION_D, PRECISION_YY, PRECISION_YD, PRECISION_DD = range(6)
"""The fields of such a likelihood, for the trait y and the driver d."""


class PairTransitions(NamedTuple):
    """y' = decay y + coupling d + shift + noise, and d' = d + noise. Each field has one row per parameter set."""

    decay: Floats
    coupling: Floats
    shift: Floats
    noise_yy: Floats
    noise_yd: Floats
    noise_dd: Floats


@kernel
def _prune(parent: Ints, transitions: Floats, messages: Floats) -> None:
    """Prune in place. `messages` initially holds the observations, with an extra last row for the stem's start."""
    for node in range(len(parent) - 1, -1, -1):
        decay, coupling, shift, syy, syd, sdd = transitions[node]
        weight, hy, hd, jyy, jyd, jdd = messages[node]
        # The noise multiplies the information vector and the precision by the inverse of 1 + precision × noise.
        myy = 1 + jyy * syy + jyd * syd
        myd = jyy * syd + jyd * sdd
        mdy = jyd * syy + jdd * syd
        mdd = 1 + jyd * syd + jdd * sdd
        det = myy * mdd - myd * mdy
        gy, gd = (mdd * hy - myd * hd) / det, (myy * hd - mdy * hy) / det
        kyy, kyd, kdd = (mdd * jyy - myd * jyd) / det, (mdd * jyd - myd * jdd) / det, (myy * jdd - mdy * jyd) / det
        weight += (hy * (syy * gy + syd * gd) + hd * (syd * gy + sdd * gd) - math.log(det)) / 2
        parent_message = messages[parent[node]]
        parent_message[LOG_WEIGHT] += weight + shift * (gy - kyy * shift / 2)
        parent_message[INFORMATION_Y] += decay * (gy - kyy * shift)
        parent_message[INFORMATION_D] += coupling * (gy - kyy * shift) + gd - kyd * shift
        parent_message[PRECISION_YY] += decay * decay * kyy
        parent_message[PRECISION_YD] += decay * (coupling * kyy + kyd)
        parent_message[PRECISION_DD] += coupling * (coupling * kyy + 2 * kyd) + kdd


def prune_pairs(parent: Ints, transitions: PairTransitions, values: Floats, variances: Floats) -> Floats:
    """Return the message's fields at the start of the stem, one column per parameter set.

    `values` is indexed by trait and node, with NaN for missing values. `variances` is indexed by set, trait and node.
    """
    is_known = ~np.isnan(values)
    observed, precision = np.where(is_known, values, 0.0), np.where(is_known, 1 / variances, 0.0)
    log_weights = np.where(is_known, -(observed**2 * precision + np.log(2 * math.pi * variances)) / 2, 0.0)
    messages = np.zeros((len(variances), len(parent) + 1, PRECISION_DD + 1))
    messages[:, :-1, LOG_WEIGHT] = log_weights.sum(axis=1)
    messages[:, :-1, [INFORMATION_Y, INFORMATION_D]] = (observed * precision).transpose(0, 2, 1)
    messages[:, :-1, [PRECISION_YY, PRECISION_DD]] = precision.transpose(0, 2, 1)
    stacked = np.stack(np.broadcast_arrays(*transitions), axis=-1)
    for set_transitions, set_messages in zip(stacked, messages, strict=True):
        _prune(parent, set_transitions, set_messages)
    return messages[:, -1].T
