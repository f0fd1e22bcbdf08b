"""The compiled passes: up the tree for the likelihood, and down for posteriors and derivatives."""
