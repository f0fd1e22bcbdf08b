"""Plotting leaves Matplotlib's global settings unchanged."""

import subprocess
import sys

import pytest

# Runs in a new process, as this one may have imported `plot`. It compares by identity to detect equal replacements.
SCRIPT = """
import io
import matplotlib.pyplot as plt

plt.figure()  # Settles the backend.
before = dict(plt.rcParams)

def changed():
    return [name for name, value in plt.rcParams.items() if value is not before[name]]

from dendropy_qbd import GaussianTraitModel, datasets, plot
assert not changed(), changed()
fit = GaussianTraitModel(datasets.load("mammals").tree, "body_mass", transform="log").fit()
figure = plot.posterior(fit).figure
for kind in ("svg", "pdf"):
    figure.savefig(io.BytesIO(), format=kind)
assert not changed(), changed()
"""


@pytest.mark.long
def test_importing_drawing_and_saving_change_no_setting():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
