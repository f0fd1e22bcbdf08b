"""The trees and traits that phytools was given."""

import pandas as pd

from dendropy_qbd import read_tree

from ...support import DATA

CASES = range(12)


def load_phytools_case(case):
    traits = pd.read_csv(DATA / "phytools" / "traits.csv", index_col="taxon").query("case == @case")
    return read_tree(DATA / "phytools" / "trees.nwk", index=case), traits.drop(columns="case")
