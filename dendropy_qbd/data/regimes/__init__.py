"""Regimes painted on the user's tree, from SIMMAP, labels, clades or ages."""
