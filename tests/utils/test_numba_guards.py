import subprocess
import sys

import pytest

from dendropy_qbd._utils.kernel_cache import _remove_stale_files

WITHOUT_PRIVATE_CLASSES = """
import numba.core.caching, numba.core.codegen, sys
sys.modules["dendropy_qbd._utils.link_only_compiler"] = None
del numba.core.caching.IndexDataCacheFile
from dendropy_qbd import GaussianTraitModel, datasets
print(GaussianTraitModel(datasets.load("mammals").tree, "body_mass", transform="log").log_likelihood([0.078]))
"""


@pytest.mark.long
def test_the_package_works_without_numbas_private_classes():
    process = subprocess.run(
        [sys.executable, "-c", WITHOUT_PRIVATE_CLASSES], capture_output=True, text=True, check=True
    )
    assert process.stdout.startswith("-75.07")


def test_only_our_files_of_other_versions_are_removed(tmp_path):
    expected = {"a.f-1.py311.aaaaaaaaaaaa.nbi", "a.f-1.py311.aaaaaaaaaaaa.1.nbc", "other.g-3.py311.nbi"}
    for name in (*expected, "a.f-2.py311.bbbbbbbbbbbb.nbi", "a.f-2.py311.bbbbbbbbbbbb.2.nbc"):
        (tmp_path / name).touch()
    _remove_stale_files(str(tmp_path), "a" * 12)
    assert {path.name for path in tmp_path.iterdir()} == expected
