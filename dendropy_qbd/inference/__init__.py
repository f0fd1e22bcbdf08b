"""A `Fit` and what follows from it: ancestors, shifts, rates, intervals and simulations."""
