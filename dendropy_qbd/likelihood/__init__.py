"""Likelihoods. Each subpackage has a `Problem` (a model on data) beside the array-only `engine` that computes it."""
