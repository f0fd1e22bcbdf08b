"""R's formula language, and the design matrix that a formula and a table define."""
