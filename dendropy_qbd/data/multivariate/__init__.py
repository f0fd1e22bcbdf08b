"""Several traits on one tree: validation and conversion to arrays."""
