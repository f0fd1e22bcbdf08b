"""Gaussian models on data, in time linear in the tips."""
