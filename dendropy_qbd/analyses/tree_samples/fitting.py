"""One model over many trees, such as a posterior sample."""

from collections.abc import Iterable
from typing import NamedTuple, Unpack

import pandas as pd

from dendropy_qbd._utils.errors import QBDError, warn
from dendropy_qbd._utils.input_types import Observed, Tree
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd.data.options import is_exact
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.data.study import Study
from dendropy_qbd.data.tree_samples import PaintedTrees
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.driven import CORRELATED
from dendropy_qbd.models.registry import GRID_MODELS, PAINTED
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.selection.candidates import create_candidate, resolve_shared_levels
from dendropy_qbd.selection.options import FitOptions, SearchOptions, split_options

from .clades import SharedNodes
from .pooling import (
    Pool,
    PoolContribution,
    PoolingTarget,
    TreeFit,
    build_contribution,
    build_tree_fit,
    build_tree_table,
)
from .result import TreeSample
from .study_stream import StudyStream


class _Job(NamedTuple):
    """The model and the search options that a worker applies to each tree."""

    model: Model | str
    search: SearchOptions

    def _fit_study(self, study: Study, monitor: ProgressMonitor) -> Fit:
        problem = create_problem(study, self.model)
        settings = self.search.to_settings(problem, self.search.fixed)
        return Fit(study, problem, settings, Fitter(1, monitor).fit(problem, settings))

    def compute_record(self, study: Study, _: SharedNodes | None, monitor: ProgressMonitor) -> TreeFit:
        return build_tree_fit(self._fit_study(study, monitor))

    def compute_contribution(
        self, study: Study, shared_nodes: SharedNodes | None, monitor: ProgressMonitor
    ) -> PoolContribution:
        return build_contribution(self._fit_study(study, monitor), shared_nodes)


def _prepare_job(
    trees: Iterable[Tree], trait: Observed, user_model: Model | str, options: FitOptions
) -> tuple[StudyStream, _Job]:
    candidate = create_candidate(user_model)
    model = candidate.model
    study_options, search = split_options(options, FitOptions)
    levels = study_options["levels"] = resolve_shared_levels([candidate], study_options)
    if isinstance(model, str) and model != CORRELATED and not is_exact(levels):
        study_options.setdefault("root", "ml")
        if model in GRID_MODELS and study_options.get("phases") is not None:
            raise QBDError(f"Exact {model} takes no observed states. Use Bounded{model}, or no levels or bounds.")
    maps = options.get("regimes")
    if maps is None and model in list(PAINTED):
        maps = Regimes.from_tree
    painted_trees = PaintedTrees(trees, maps, options.get("burnin"))
    return StudyStream(painted_trees, trait, study_options, suffix=candidate.suffix), _Job(model, search)


def fit_trees(
    trees: Iterable[Tree], trait: Observed, model: Model | str = "QBD0", **options: Unpack[FitOptions]
) -> pd.DataFrame:
    """Fit one model to each of many trees, in parallel.

    Parameters
    ----------
    trees : dendropy.TreeList or any iterable of trees
        A stream, such as `read_trees` gives, is read as the work goes on.
    trait, model : as for `QBDTraitModel` or `GaussianTraitModel`
        The same for every tree.
    **options
        The keywords of that class and of its `fit`. `regimes` may also be a function of a tree, or a list with a
        `Regimes` for each tree or with many for one tree. By default a painted model uses each tree's SIMMAP segments.
        `burnin` leaves out the first trees: a fraction of them, below 1, or a count. The rest keep their numbers.

    Returns
    -------
    pandas.DataFrame
        A row for each tree: its `label`, the parameters, `root_mean` and `root_sd`, `log_likelihood`, `k`, `n`,
        `aic`, `aicc`, `converged`, and a `note`: the diagnostics that the fit would have alone, or why it failed.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> tree = datasets.load("mammals").tree
    >>> fit_trees([tree, tree], "body_mass", "BM", transform="log", n_jobs=1)["sigma2"].round(3).tolist()
    [0.078, 0.078]
    """
    stream, job = _prepare_job(trees, trait, model, options)
    outcomes = list(stream.run(job.compute_record, job.search))
    stream.check_outcomes(outcomes)
    return build_tree_table(outcomes, stream)


def fit_tree_sample(
    trees: Iterable[Tree],
    trait: Observed,
    model: Model | str = "QBD0",
    *,
    target: Tree | str | None = None,
    **options: Unpack[FitOptions],
) -> TreeSample:
    """Fit one model to each of many trees, and pool the ancestors on the clades of one tree.

    Parameters
    ----------
    trees, trait, model, **options : as for `fit_trees`
        A stream is read once, and its trees are not kept.
    target : a tree or "mcc", optional
        "mcc" is the sample's maximum clade credibility tree, to find which all are held in memory. Tips that it
        lacks are ignored when clades are matched. By default, the first tree that is not refused as input.

    Returns
    -------
    TreeSample
        The table of fits, and the pooled ancestors.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> tree = datasets.load("mammals").tree
    >>> fit_tree_sample([tree, tree], "body_mass", "BM", transform="log", n_jobs=1)
    <TreeSample: BM for body_mass, on 2 of 2 trees>
    """
    stream, job = _prepare_job(trees, trait, model, options)
    pooling_target = PoolingTarget(target, stream)
    pool = Pool(pooling_target, pooling_target.first_study)
    for contribution in stream.run(job.compute_contribution, job.search, pooling_target.clades):
        pool.add_contribution(contribution)
    stream.check_outcomes(pool.outcomes)
    pooling_target.check_coverage(pool.mixture)
    if unconverged_count := sum(not fit.cells["converged"] for fit in pool.fits):
        warn(f"{unconverged_count} of the {len(pool.fits)} pooled fits did not converge. The table's notes say why.")
    return pool.build_sample()
