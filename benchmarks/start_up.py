"""The time to import and to compile."""

import os
import subprocess
import sys
import tempfile

from .common import measure_seconds, print_table


def measure_startup():
    def run_python(*arguments, **environment):
        return subprocess.run(
            [sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True
        )

    # These calls reach the kernels of a fit and its ancestors.
    grid_code = (
        "import dendropy_qbd as q; t = q.datasets.load('synthetic1').tree; q.compare(t, 'trait', "
        "['BM'], levels=101).best.summary();"
        "m = q.QBDTraitModel(t, 'trait', 'Trend', root='stationary'); m.gradient([1e-12, 0]); m.gradient([1e3, 1e4])"
    )
    exact_code = (
        "import dendropy_qbd as q; t = q.datasets.load('synthetic1').tree;"
        "m = q.QBDTraitModel(t, 'trait', 'HiddenRates', levels='exact');"
        "m.gradient([1, 2, 1]); m.evaluate([1, 2, 1]).ancestral_states()"
    )

    def measure_compile_seconds(code):
        with tempfile.TemporaryDirectory() as cache:
            first, later = (
                measure_seconds(lambda _: run_python("-c", code, NUMBA_CACHE_DIR=cache))[0] for _ in range(2)
            )
        return first - later

    package_seconds, dependency_seconds = (
        measure_seconds(lambda _, m=m: run_python("-c", f"import {m}"), 5)[0]
        for m in ("dendropy_qbd", "numba, pandas, dendropy")
    )
    print_table(
        "Start-up, in seconds",
        [
            {
                "compiling for a grid": measure_compile_seconds(grid_code),
                "for no grid": measure_compile_seconds(exact_code),
                "import": package_seconds,
                "import of Numba, pandas and DendroPy": dependency_seconds,
            }
        ],
    )
