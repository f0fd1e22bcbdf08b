"""Models in which a second trait, the driver, acts on the first."""
