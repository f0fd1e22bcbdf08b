"""A figure refuses the result of another kind of analysis."""

import pytest

from dendropy_qbd import GaussianTraitModel, ModelError, datasets, multivariate, plot, regress


@pytest.fixture(scope="module")
def results():
    tree, traits = datasets.load("mammals")
    return {
        "FitResult": GaussianTraitModel(tree, "body_mass", transform="log").fit(n_jobs=1),
        "Regression": regress(tree, "log(home_range) ~ log(body_mass)", traits, "BM", n_jobs=1),
        "Multivariate": multivariate(tree, traits, "BM", transform="log", n_jobs=1),
        "str": "result.json",
    }


@pytest.mark.parametrize(
    ("draw", "accepted_kind"),
    [
        (plot.ancestral_tree, "FitResult"),
        (plot.histogram, "FitResult"),
        (plot.regression, "Regression"),
        (plot.diagnostics, "Regression"),
        (plot.correlations, "Multivariate"),
        (plot.phylomorphospace, "Multivariate"),
    ],
)
def test_other_kinds_are_refused(results, draw, accepted_kind):
    for kind in results.keys() - {accepted_kind}:
        with pytest.raises(ModelError, match=f"not a {kind}"):
            draw(results[kind])
