import numpy as np
import pandas as pd
import pytest

from ...support import generate_random_newick, parse_newick


@pytest.fixture
def case():
    """A tree with fossils and polytomies, and a table with two numeric predictors and a factor."""
    rng = np.random.default_rng(3)
    tree, names = parse_newick(generate_random_newick(rng, 30)), [f"t{index}" for index in range(30)]
    table = pd.DataFrame({"x": rng.lognormal(size=30), "z": rng.normal(size=30), "diet": [*"abc"] * 10}, names)
    return tree, table.assign(y=2 + np.log(table["x"]) + (table["diet"] == "b") + rng.normal(0, 0.7, 30))
