"""Numerical maximization of an `Objective`, independent of trees, data and engines."""
