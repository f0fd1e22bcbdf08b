"""Measurements for the performance and validation pages in `docs/methods`. Run them from the repository root."""
