"""Several traits that evolve together: Gaussian models, and mixtures for hidden rates and outliers."""
