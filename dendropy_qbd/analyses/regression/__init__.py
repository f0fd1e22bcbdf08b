"""Phylogenetic regression: the models with no grid, with predictors in their mean."""
