"""The likelihood of a QBD, on arrays. `docs/methods/numerics.md` gives the method."""
