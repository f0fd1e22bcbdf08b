"""Adapters for the user's DendroPy or Bio.Phylo tree: reading it, annotating it and detecting changes."""
