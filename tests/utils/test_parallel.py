import time
from concurrent.futures import ThreadPoolExecutor

import dendropy
import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from dendropy_qbd import QBDTraitModel, QBDWarning, TraitError, TreeError, datasets, fit_trees, models, simulate
from dendropy_qbd._utils.workers import OnceCache

from ..support import generate_random_newick, parse_newick

MASS = datasets.load("mammals").traits["body_mass"]


def iter_scaled_trees(count):
    for number in range(1, count + 1):
        tree = datasets.load("mammals").tree
        tree.scale_edges(number)
        yield tree


def run_parallel_workloads(**workers):
    model = models.Custom(lambda up, down: ([[up]], [[down]], [[0]]))
    fit = QBDTraitModel(datasets.load("mammals").tree, MASS, model, transform="log", levels=31).fit(**workers)
    trees = fit_trees(iter_scaled_trees(3), MASS, "BoundedBM", transform="log", **workers)
    return fit.starts, fit.bootstrap(4, rng=5, **workers), trees


def test_one_seed_gives_one_result_in_processes():
    for serial, parallel in zip(run_parallel_workloads(n_jobs=1), run_parallel_workloads(n_jobs=2), strict=True):
        assert_frame_equal(serial, parallel, check_exact=True)


@pytest.mark.long
def test_one_seed_gives_one_result_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed", reason="the extra 'dask' is not installed")
    expected = run_parallel_workloads(n_jobs=1)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        actual = run_parallel_workloads()
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 3
    for serial, parallel in zip(expected, actual, strict=True):
        assert_frame_equal(serial, parallel, check_exact=True)


def test_threads_do_not_change_a_large_trees_gradient():
    tree = parse_newick(generate_random_newick(np.random.default_rng(0), 3000))
    trait = simulate(tree, "BM", [1.0], rng=0).tips
    model = QBDTraitModel(tree, trait, "HiddenRates", levels=101)
    with joblib.parallel_config(n_jobs=1):
        serial = model.gradient([0.5, 2, 0.1])
    assert model.gradient([0.5, 2, 0.1]).tolist() == serial.tolist()


def test_a_tree_list_gives_a_row_for_each_tree():
    table = fit_trees(dendropy.TreeList(iter_scaled_trees(3)), MASS, "BM", transform="log", n_jobs=1)
    assert (table["sigma2"] * [1, 2, 3]).tolist() == pytest.approx([0.0779904383] * 3, rel=1e-5)
    assert table["k"].tolist() == [2, 2, 2]


def test_a_bad_tree_gets_a_row_that_says_why():
    trees = list(iter_scaled_trees(2))
    trees[0].leaf_nodes()[0].edge.length = None
    with pytest.warns(QBDWarning, match="1 of 2 trees failed"):
        table = fit_trees(trees, MASS, transform="log", n_jobs=1)
    assert table["converged"].tolist() == [False, True]
    assert "no length" in table["note"][0]


def test_when_every_tree_fails_the_cause_is_raised(mammals):
    with pytest.raises(TraitError, match="No name"):
        fit_trees([mammals], {"x": 1, "y": 2}, n_jobs=1)
    with pytest.raises(TreeError, match="no trees"):
        fit_trees([], MASS, n_jobs=1)


def test_once_cache_computes_each_result_and_exception_once():
    cache, computed_keys = OnceCache(), []

    def compute_inverse(key):
        computed_keys.append(key)
        time.sleep(0.01)  # The other threads request the key meanwhile.
        return 1 / key

    def get_inverse(key):
        return cache.get_or_compute(key, lambda: compute_inverse(key))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(get_inverse, [2, 2, 4, 2])) == [0.5, 0.5, 0.25, 0.5]
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            get_inverse(0)
    assert sorted(computed_keys) == [0, 2, 4]
