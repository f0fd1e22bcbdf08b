"""Infrastructure that every layer may use: errors, limits, compilation, parallelism and diagnostic notes."""
