import pytest
from hypothesis import settings

from dendropy_qbd import QBDTraitModel, Regimes, datasets, simulate
from dendropy_qbd.reporting.sections import Paragraph

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture
def mammals():
    return datasets.load("mammals").tree


@pytest.fixture
def two_rate_result(mammals):
    """A result with two distinct phases, evaluated without a search."""
    return QBDTraitModel(mammals, "body_mass", "HiddenRates", transform="log", levels=101).evaluate([0.02, 0.2, 0.02])


@pytest.fixture
def rate_shift_result(mammals):
    """A result with one clear shift, to a faster rate on the branch to the bears and their relatives."""
    regimes = Regimes.from_clades(mammals, {"fast": ("U._maritimus", "C._lupus")}, background="slow")
    trait = simulate(mammals, "BMS", {"sigma2_fast": 1.0, "sigma2_slow": 0.002}, regimes=regimes, rng=1).tips
    return QBDTraitModel(mammals, trait, "HiddenRates", levels="exact").evaluate([0.002, 1.0, 0.002])


@pytest.fixture
def no_figures(monkeypatch):
    """Omit the figures from reports, where they take most of the run time."""
    monkeypatch.setattr("dendropy_qbd.reporting.html.render_figure", lambda figure: Paragraph(figure.caption))
