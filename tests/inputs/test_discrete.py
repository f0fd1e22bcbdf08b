import numpy as np
import pytest

from dendropy_qbd.data.options import EXACT, validate_options
from dendropy_qbd.data.records import Records
from dendropy_qbd.data.study import Study
from dendropy_qbd.io.trees.adapters import wrap_tree

from ..support import parse_newick


@pytest.mark.parametrize("family", ["binary", "count"])
def test_discrete_responses_are_no_measurements_and_may_differ_at_zero_distance(family):
    records = Records("y", {2: (-1.0, -1.0), 3: (1.0, 1.0)}, family=family, responses={2: 0.0, 3: 1.0})
    options = validate_options(EXACT, None, None, "optimum", 0.0)
    data = Study(wrap_tree(parse_newick("((a:0,b:0):1,c:1);")), records, options).data
    assert data.observation.responses[[2, 3]].tolist() == [0, 1]
    assert np.flatnonzero(data.known).tolist() == [2, 3]
    assert not data.measured.any()
