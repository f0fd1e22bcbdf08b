"""The likelihood of a switching diffusion, on arrays. `docs/methods/numerics.md` gives the method."""
