"""Posteriors, random draws and regime changes, from an evaluated likelihood."""
