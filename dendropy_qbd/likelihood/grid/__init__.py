"""A QBD on data: the trait is discretized into levels between bounds."""
