import pytest

from dendropy_qbd import GaussianTraitModel, ModelError, datasets, multivariate, simulate


def test_none_is_the_identity_for_one_trait(mammals):
    explicit, default = (GaussianTraitModel(mammals, "body_mass", transform=name).fit() for name in ("none", None))
    assert explicit.summary() == default.summary()
    assert simulate(mammals, "BM", [1], transform="none", rng=0).tips.equals(simulate(mammals, "BM", [1], rng=0).tips)


def test_none_is_the_identity_for_several_traits():
    tree, traits = datasets.load("mammals")
    explicit = multivariate(tree, traits, "BM", transform={"body_mass": "log", "home_range": "none"})
    assert explicit.summary() == multivariate(tree, traits, "BM", transform={"body_mass": "log"}).summary()


def test_an_unknown_transform_is_an_error(mammals):
    with pytest.raises(ModelError, match="no transform 'nothing'"):
        GaussianTraitModel(mammals, "body_mass", transform="nothing")
