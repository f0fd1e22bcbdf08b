"""Checks of a fit whose search converged: grid effects, artefacts, scale and adequacy. Each returns notes."""
