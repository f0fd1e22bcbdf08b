"""The highest likelihood of a Gaussian model, by dense matrices on a fine grid. It shares no code with the package."""

import numpy as np

_STEP = 0.2  # In the logarithm of a variance.
SHAPES = {
    "BM": [0.0],
    "OU": np.geomspace(1e-3, 1e4, 57),  # Alpha times the height.
    "EB": -np.sinh(np.linspace(0, 5, 31)),
    "Lambda": 1 / (1 + np.exp(-np.linspace(-9, 12, 57))),
    "Kappa": np.linspace(0, 3, 76),
    "Delta": np.geomspace(1e-3, 3, 41),
}


def _build_path_matrix(tree, names):
    """Return which branches lie above each tip, their lengths, and the tree height."""
    nodes = list(tree.preorder_node_iter())[1:]
    node_indices, tips = {node: index for index, node in enumerate(nodes)}, {}
    for tip in tree.leaf_node_iter():
        tips[tip.taxon.label.replace("_", " ")] = [
            node_indices[node] for node in tip.ancestor_iter(inclusive=True) if node in node_indices
        ]
    incidence = np.zeros((len(names), len(nodes)))
    for row, name in enumerate(names):
        incidence[row, tips[name.replace("_", " ")]] = 1
    return (
        incidence,
        np.array([node.edge.length for node in nodes]),
        max(tip.distance_from_root() for tip in tree.leaf_node_iter()),
    )


def _compute_covariance(model, shape, incidence, lengths, height):
    if model == "Kappa":
        return incidence * np.where(lengths > 0, lengths**shape, 0) @ incidence.T
    shared = incidence * lengths @ incidence.T / height
    depths = np.diag(shared)
    if model == "OU":
        return np.exp(-shape * np.maximum(depths + depths[:, None] - 2 * shared, 0)) * -np.expm1(-2 * shape * shared)
    if model == "EB" and shape:
        return np.expm1(shape * shared) / shape
    if model == "Lambda":
        return shape * shared + (1 - shape) * np.diag(depths)
    return shared**shape if model == "Delta" else shared


def _compute_residual_sums(variances, columns):
    """Compute the residual sum of squares of the last column on the others, for each row of `variances`."""
    return np.linalg.qr(columns / np.sqrt(variances)[:, :, None], mode="r")[:, -1, -1] ** 2


def _maximize_over_variances(covariance, columns, noisy, errors):
    count = len(columns)
    covariance = covariance / np.diag(covariance).mean()
    if errors is None:
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        ratios = np.append(0, np.exp(np.arange(-20, 12, _STEP))) if noisy else np.zeros(1)
        variances = eigenvalues + ratios[:, None]
        variances = variances[variances.min(axis=1) > 1e-9]  # Beyond that, dense arithmetic is mere rounding.
        deviance = count * (1 + np.log(_compute_residual_sums(variances, eigenvectors.T @ columns) / count))
        return -(deviance + np.log(2 * np.pi * variances).sum(axis=1)).min(initial=np.inf) / 2
    best, trait_variance = -np.inf, columns[:, -1].var()
    for noise in [0, *trait_variance * np.exp(np.arange(-9, 1, 0.7))] if noisy else [0]:
        sd = np.sqrt(errors**2 + noise)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        variances = 1 + trait_variance * np.exp(np.arange(-12, 7, _STEP))[:, None] * np.maximum(eigenvalues, 0)
        deviance = _compute_residual_sums(variances, eigenvectors.T @ (columns / sd[:, None])) + np.log(
            2 * np.pi * variances
        ).sum(axis=1)
        best = max(best, -deviance.min() / 2 - np.log(sd).sum())
    return best


def find_dense_maximum(tree, table, model, predictors=(), errors=None):
    """Find the maximum log-likelihood of column y, with the root at its estimate, which under OU is the optimum."""
    name, _, noisy = model.partition("+")
    paths = _build_path_matrix(tree, table.index)
    columns = np.column_stack([np.ones(len(table)), *(table[column] for column in (*predictors, "y"))])
    return max(
        _maximize_over_variances(_compute_covariance(name, shape, *paths), columns, noisy, errors)
        for shape in SHAPES[name]
    )


def simulate_skewed_case(seed):
    """Simulate a Newick tree with short tips, and a lognormal trait with noise, a predictor and known errors."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(15, 60))
    clades, age = [(f"t{tip}", 0.0, [tip]) for tip in range(count)], 0.0
    walks = np.zeros((2, count))
    while len(clades) > 1:
        age += rng.exponential(len(clades) ** -rng.uniform(1, 2))
        pair = [clades.pop(rng.integers(len(clades))) for _ in range(2)]
        for _, value, tips in pair:
            walks[:, tips] += rng.normal(0, np.sqrt(age - value), (2, 1))
        clades.append(
            (f"({','.join(f'{text}:{age - value!r}' for text, value, _ in pair)})", age, pair[0][2] + pair[1][2])
        )
    x, value = walks / walks.std(axis=1, keepdims=True)
    y = np.exp(rng.uniform(0.5, 2) * (value + 0.3 * x + rng.normal(0, rng.choice([0.03, 0.2, 0.6]), count)))
    columns = {"y": y, "x": x, "se": y.std() * rng.uniform(0.02, 0.3) * rng.lognormal(0, 0.7, count)}
    return clades[0][0] + ";", [f"t{tip}" for tip in range(count)], columns
