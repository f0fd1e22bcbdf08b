"""The cache of compiled kernels, tried on a copy of the package in processes of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from ..support import ROOT

KERNEL = """
from .._utils.compilation import kernel
from .probe_helper import helper

@kernel
def probe():
    return helper()
"""
HELPER = """
from .._utils.compilation import kernel

@kernel
def helper():
    return {}
"""
CALL = "from dendropy_qbd.likelihood.probe import probe; print(probe())"


def run_python(code, directory, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment = inherited | {"PYTHONDONTWRITEBYTECODE": "1"} | environment
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, check=False)


def run_probe(directory):
    """Return the kernel's output, and whether it had to be compiled."""
    process = run_python(CALL, directory)
    return process.stdout.strip() or process.stderr, "compiling" in process.stderr


@pytest.fixture
def package_directory(tmp_path):
    shutil.copytree(ROOT / "dendropy_qbd", tmp_path / "dendropy_qbd", ignore=shutil.ignore_patterns("*.nb?"))
    directory = tmp_path / "dendropy_qbd" / "likelihood"
    (directory / "probe.py").write_text(KERNEL)
    (directory / "probe_helper.py").write_text(HELPER.format(1))
    assert run_probe(tmp_path) == ("1", True)
    return directory


def test_a_changed_helper_in_another_file_is_noticed(package_directory, tmp_path):
    (package_directory / "probe_helper.py").write_text(HELPER.format(2))
    assert run_probe(tmp_path) == ("2", True)


@pytest.mark.long
def test_empty_and_truncated_cache_files_are_replaced(package_directory, tmp_path):
    (index,) = package_directory.glob("__pycache__/probe.*.nbi")
    index.write_bytes(b"")
    (code,) = package_directory.glob("__pycache__/probe_helper.*.nbc")
    code.write_bytes(code.read_bytes()[:200])
    assert run_probe(tmp_path) == ("1", True)
    assert run_probe(tmp_path) == ("1", False)


def test_without_the_compiler_bm_runs_and_a_grid_names_the_cause():
    code = (
        "import dendropy_qbd as q; tree = q.datasets.load('mammals').tree;"
        "print(q.GaussianTraitModel(tree, 'body_mass', transform='log').fit().log_likelihood);"
        "q.QBDTraitModel(tree, 'body_mass', transform='log').fit()"
    )
    process = run_python(code, ROOT, NUMBA_DISABLE_JIT="1")
    assert process.stdout.startswith("-75.0785")
    assert "NUMBA_DISABLE_JIT has switched off" in process.stderr.splitlines()[-1]
