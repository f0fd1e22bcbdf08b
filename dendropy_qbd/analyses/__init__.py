"""The public analyses and their results: one trait, comparisons, tree samples, regression and several traits."""
