"""Maximum-likelihood estimation: takes a `Problem` and returns an `Optimum` with diagnostics."""
