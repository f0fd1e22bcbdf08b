"""Pruning for several traits, on arrays. `docs/methods/numerics.md` gives the methods."""
