"""A switching diffusion on data, with no grid and no bounds."""
