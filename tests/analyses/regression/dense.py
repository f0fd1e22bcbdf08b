"""Regression by a dense covariance matrix."""

import numpy as np

from ...likelihood.naive import compute_naive_moments


def build_dense_covariance(tree, names, params, errors=0.0):
    node_indices = {node.taxon.label: index for index, node in enumerate(tree.preorder_node_iter()) if node.taxon}
    tips = [node_indices[name] for name in names]
    covariance = compute_naive_moments(tree, params["sigma2"], params.get("alpha", 0.0), 0.0, 0.0)[1][
        np.ix_(tips, tips)
    ]
    signal = params.get("lambda", 1.0)
    tip_variances = (1 - signal) * np.diag(covariance) + params.get("se", 0.0) ** 2 + np.square(errors)
    return signal * covariance + np.diag(tip_variances)


def solve_dense_gls(covariance, matrix, response):
    """Return the estimates, their covariance at the given rate, the sum of squares and the log-likelihood."""
    inverse = np.linalg.inv(covariance)
    estimate_covariance = np.linalg.inv(matrix.T @ inverse @ matrix)
    estimates = estimate_covariance @ matrix.T @ inverse @ response
    residuals = response - matrix @ estimates
    sum_of_squares = residuals @ inverse @ residuals
    return (
        estimates,
        estimate_covariance,
        sum_of_squares,
        -(sum_of_squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2,
    )


def build_design_matrix(table):
    return np.column_stack([np.ones(len(table)), np.log(table["x"]), table["diet"] == "b", table["diet"] == "c"])
