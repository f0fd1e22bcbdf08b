"""Short, slow reference implementations, which share no code or method with the exact engine."""

import itertools
import math

import numpy as np
from scipy.special import ive, logsumexp
from scipy.stats import norm


def compute_legendre_rule(count, panels=1):
    points, weights = np.polynomial.legendre.leggauss(count)
    return ((points + 1) / 2 + np.arange(panels)[:, None]).ravel() / panels, np.tile(weights / 2, panels) / panels


def enumerate_paths(length, start, switching, sigma2, alpha, theta, trend=None, points=(1, 12, 5, 2)):
    """Enumerate every sequence of a few switches, with `points[n]` Gauss points for each of n switch times.

    Yields the last phase, and arrays of log weights, decays, shifts and variances.
    """
    drive = np.multiply(alpha, theta) + (trend or 0.0)
    for count, size in enumerate(points):
        u, w = compute_legendre_rule(size)
        fractions = np.array(list(itertools.product(u, repeat=count))).reshape(size**count, count)
        log_weights = np.log(list(itertools.product(w, repeat=count))).reshape(fractions.shape).sum(axis=1)
        for later in itertools.product(range(len(sigma2)), repeat=count):
            path = (start, *later)
            if any(first == second for first, second in itertools.pairwise(path)):
                continue
            remaining, log_weight, decay, shift, variance = length + 0 * log_weights, log_weights, 1.0, 0.0, 0.0
            for step, phase in enumerate(path):
                stay = remaining * fractions[:, step] if step < count else remaining
                if step < count:
                    log_weight = log_weight + np.log(remaining * switching[phase, path[step + 1]])
                step_decay = np.exp(-alpha[phase] * stay)
                span = (1 - step_decay) / alpha[phase] if alpha[phase] else stay
                log_weight, remaining = log_weight - switching[phase].sum() * stay, remaining - stay
                decay, shift = decay * step_decay, shift * step_decay + drive[phase] * span
                variance = variance * step_decay**2 + sigma2[phase] * span * (1 + step_decay) / 2
            yield path[-1], log_weight, decay, shift, variance


def enumerate_two_rate_paths(length, start, switch, sigma2, panels=12):
    """Like `enumerate_paths`, for two rates and any number of switches: the time in a phase has a Bessel density."""
    yield start, np.array([-switch * length]), 1.0, 0.0, np.array([sigma2[start] * length])
    ratio, (s, w) = sigma2[1] / sigma2[0], compute_legendre_rule(12, panels)
    variance = sigma2[0] * length * ratio**s
    in_second = length * (ratio**s - 1) / (ratio - 1)
    stays = length - in_second, in_second
    z = 2 * switch * np.sqrt(stays[0] * stays[1])
    common = np.log(w * switch * length * ratio**s * math.log(ratio) / (ratio - 1)) + z - switch * length
    yield 1 - start, common + np.log(ive(0, z)), 1.0, 0.0, variance
    yield start, common + np.log(ive(1, z) * np.sqrt(stays[start] / stays[1 - start])), 1.0, 0.0, variance


def _merge_paths(paths):
    """Merge paths that give the same normal, as the sum over three branches costs the cube of their count."""
    log_weights, *normals = map(np.concatenate, zip(*(np.broadcast_arrays(*path) for path in paths), strict=True))
    distinct, indices = np.unique(normals, axis=1, return_inverse=True)
    sums = np.full(distinct.shape[1], -np.inf)
    np.logaddexp.at(sums, indices.ravel(), log_weights)
    return sums, *distinct


def compute_cherry_log_density(paths, phases, lengths, root, first, second):
    """Return the log density of two sister tips below a stem: a sum of bivariate normals over three branches' paths."""
    terms = []
    for end in range(phases):
        stems = [path[1:] for start in range(phases) for path in paths(lengths[0], start) if path[0] == end]
        w0, a0, b0, v0 = _merge_paths(stems)
        w1, a1, b1, v1 = (column[:, None] for column in _merge_paths(path[1:] for path in paths(lengths[1], end)))
        w2, a2, b2, v2 = _merge_paths(path[1:] for path in paths(lengths[2], end))
        for weight, mean, variance in zip(w0, a0 * root + b0, v0, strict=True):
            first_variance = a1**2 * variance + v1
            conditional_mean = mean + a1 * variance * (first - a1 * mean - b1) / first_variance
            total = a2**2 * variance * v1 / first_variance + v2
            second_log_density = -((second - a2 * conditional_mean - b2) ** 2 / total + np.log(2 * np.pi * total)) / 2
            logs = w1 + norm.logpdf(first, a1 * mean + b1, np.sqrt(first_variance)) + w2 + second_log_density
            terms.append(weight + logs.max() + math.log(np.exp(logs - logs.max()).sum()))
    return logsumexp(terms) - math.log(phases)
