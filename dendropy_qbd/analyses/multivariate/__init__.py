"""Several traits fitted together, and the phylogenetic signal of each."""
