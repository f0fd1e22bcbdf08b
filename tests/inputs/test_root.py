import pytest

from dendropy_qbd.data.study import create_study
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.models.registry import resolve_model

from ..support import EDGE_CASE_TREES, VALUES, parse_newick

AT_ROOT = {"node_values": {("a", "d"): 0.5}}
CASES = [
    ("BoundedOU", {"root": "ml"}, "at the root was estimated by maximum likelihood", 4),
    ("BoundedOU", {"root": "optimum"}, "at the root was set at the optimum", 3),
    ("OU", {"root": "ml"}, "at the root was set at the optimum", 3),
    ("BM", {"root": "optimum"}, "at the root was estimated", 2),
    ("BM", {"root": "ml", **AT_ROOT}, "at the root was observed", 1),
    ("BM", {"root": "ml", "stem": 2.0, **AT_ROOT}, "a stem of length 2 above the root was estimated", 2),
    ("HiddenOptima", {"levels": "exact", "stem": 2.0, **AT_ROOT}, "above the root was set at the optimum", 5),
    ("White", {"root": "stationary", "stem": 2.0}, "the mean was estimated", 2),
    ("White", {"root": "ml", **AT_ROOT}, "the mean was estimated", 2),
    ("BM", {"root": 0.5, "transform": "log"}, "was fixed at 0.5", 1),
    ("BM", {"root": (0.25, 0.5), "transform": "log"}, "was uniform from 0.25 to 0.5", 1),
    ("BM", {"bounds": "observed"}, "between the bounds, from 0.1 to 0.9", 3),
]


@pytest.mark.parametrize(("model", "options", "description", "k"), CASES)
def test_root_description_matches_the_likelihood(model, options, description, k):
    study = create_study(parse_newick(EDGE_CASE_TREES["balanced"]), VALUES, **{"levels": 101} | options)
    problem = create_problem(study, resolve_model(model))
    assert description in problem.root.describe_assumption(study.transform)
    assert problem.count_estimated_parameters({}) == k
