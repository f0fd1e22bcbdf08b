"""Reference implementations that follow the definitions directly and share no code with the engines."""

import itertools

import numpy as np
from scipy.linalg import expm
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm


def build_naive_generator(up, down, within, levels):
    phases = np.shape(up)[-1]
    q = np.zeros((levels, phases, levels, phases))
    for block, offset in ((up, 1), (down, -1), (within, 0)):
        for level in range(levels):
            q[level, :, min(max(level + offset, 0), levels - 1)] += np.broadcast_to(block, (levels, phases, phases))[
                level
            ]
    q = q.reshape(levels * phases, -1)
    return q - np.diag(q.sum(axis=1))


def compute_naive_log_transition(q, time):
    """Compute log expm(q * time) by a Taylor series and squaring in log space, accurate even in tiny entries."""

    def multiply_logs(a, b):
        return logsumexp(a[:, :, None] + b[None], axis=1)

    squaring_count = int(np.ceil(np.log2(max(-q.diagonal().min() * time, 1e-300) + 1))) + 1
    with np.errstate(divide="ignore"):
        step, total = np.log(q * time / 2.0**squaring_count + np.eye(len(q))), np.log(np.eye(len(q)))
    term = total
    for order in range(1, len(q) + 30):
        term = multiply_logs(term, step) - np.log(order)
        total = np.logaddexp(total, term)
    for _ in range(squaring_count):
        total -= logsumexp(total, axis=1, keepdims=True)
        total = multiply_logs(total, total)
    return total - logsumexp(total, axis=1, keepdims=True)


def compute_naive_weights(grid, phases, value=None, se=0.0, allowed=None):
    """Convert one observation to a weight for each state."""
    levels, edges = np.ones(grid.levels), np.linspace(grid.lower, grid.upper, grid.levels + 1)
    if value is not None and se:
        levels = np.diff(norm.cdf(edges, value, se))
    elif value is not None:
        low, high = np.broadcast_to(value, 2)
        levels = (edges[1:] > low) & (edges[:-1] <= high)
    return np.outer(levels, [allowed is None or phase + 1 in allowed for phase in range(phases)]).ravel() * 1.0


def compute_naive_joint(tree, q, weights, prior):
    """Compute the joint probability of the data and all node states, with one axis per node in preorder."""
    nodes = list(tree.preorder_node_iter())
    operands = [prior, [0]]
    for index, node in enumerate(nodes):
        operands += [weights.get(node, np.ones(len(q))), [index]]
        if index:
            operands += [expm(q * node.edge.length), [nodes.index(node.parent_node), index]]
    return np.einsum(*operands, list(range(len(nodes))))


def compute_naive_root_message(tree, q, weights, stem=0.0):
    """Compute the log-likelihood given each state at the start of the stem, by Felsenstein's pruning."""

    def compute_message(node, length):
        with np.errstate(divide="ignore"):
            source = np.log(weights.get(node, np.ones(len(q))))
        source = source + sum(compute_message(child, child.edge.length) for child in node.child_nodes())
        return logsumexp(compute_naive_log_transition(q, length) + source, axis=1) if length else source

    return compute_message(tree.seed_node, stem)


def compute_tip_weights(tree, grid, phases, values, se=0.0):
    tips = [tip for tip in tree.leaf_node_iter() if tip.taxon.label in values]
    return {tip: compute_naive_weights(grid, phases, values[tip.taxon.label], se) for tip in tips}


def compute_naive_moments(tree, sigma2, alpha, theta, start_mean, start_variance=0.0, stem=0.0):
    """Compute the mean and covariance of all nodes in preorder."""
    nodes = list(tree.preorder_node_iter())
    mean, covariance = np.full(len(nodes) + 1, start_mean, dtype=float), np.zeros((len(nodes) + 1,) * 2)
    covariance[-1, -1] = start_variance
    for index, node in enumerate(nodes):
        parent, time = (nodes.index(node.parent_node), node.edge.length) if index else (-1, stem)
        decay = np.exp(-alpha * time)
        mean[index] = theta + decay * (mean[parent] - theta)
        covariance[index] = covariance[:, index] = decay * covariance[parent]
        noise = sigma2 * ((1 - decay**2) / (2 * alpha) if alpha else time)
        covariance[index, index] = decay**2 * covariance[parent, parent] + noise
    return mean[:-1], covariance[:-1, :-1]


def compute_naive_conditional(mean, covariance, observed, values, se=0.0):
    """Compute the log density of `values` at the `observed` nodes, and each node's conditional mean and variance."""
    block = covariance[np.ix_(observed, observed)] + np.eye(len(observed)) * se**2
    gain = np.linalg.solve(block, covariance[observed]).T
    log_density = multivariate_normal(mean[observed], block).logpdf(values)
    return log_density, mean + gain @ (values - mean[observed]), np.diag(covariance - gain @ covariance[observed])


def compute_numerical_gradient(function, point, step=1e-4):
    """Compute the gradient by fourth-order central differences, with relative steps."""
    point, gradient = np.array(point, dtype=float), []
    for index, size in enumerate(step * np.where(point == 0, 1.0, np.abs(point))):
        values = [function(point + k * size * (np.arange(len(point)) == index)) for k in (-2, -1, 1, 2)]
        gradient.append((values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * size))
    return np.array(gradient)


def iter_level_patterns(labels, grid):
    """Yield every assignment of grid levels to `labels`."""
    for centers in itertools.product(grid.centres, repeat=len(labels)):
        yield dict(zip(labels, centers, strict=True))
