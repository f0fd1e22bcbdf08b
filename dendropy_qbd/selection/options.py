"""The keywords that workflows pass on to their studies and searches."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TypedDict, cast

from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.input_types import Params, Seed, Tree
from dendropy_qbd._utils.workers import resolve_seed, resolve_worker_count
from dendropy_qbd.data.study import StudyOptions
from dendropy_qbd.data.tree_samples import Maps
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.optimize.optimum import Fixed, Settings, validate_settings
from dendropy_qbd.optimize.search.local import DEFAULT_METHOD


class SearchKeywords(TypedDict, total=False):
    method: str
    starts: int | None
    fixed: Fixed | None
    rng: Seed | None
    n_jobs: int | None
    progress: bool | None


class CompareOptions(StudyOptions, SearchKeywords, total=False):
    regimes: Maps
    burnin: float | None
    target: Tree | str | None


class FitOptions(StudyOptions, SearchKeywords, total=False):
    regimes: Maps
    start: Params | None
    burnin: float | None


@dataclass(frozen=True)
class SearchOptions:
    method: str
    starts: int | None
    start: Params | None
    fixed: Fixed | None
    rng: int
    n_jobs: int | None
    progress: bool | None

    def to_settings(self, problem: Problem, fixed: Fixed | None) -> Settings:
        return validate_settings(problem, self.method, self.starts, self.start, fixed, self.rng)


def split_options(options: Mapping[str, object], options_type: type) -> tuple[StudyOptions, SearchOptions]:
    """Split `options` into study options and search options with defaults. Tree-sample options are omitted."""
    for name in sorted(options.keys() - options_type.__annotations__.keys()):
        raise ModelError(f"There is no option {name!r}. {format_choices(name, options_type.__annotations__)}")
    user_options = cast(FitOptions, options)
    resolve_worker_count(user_options.get("n_jobs"))  # Validates `n_jobs` before any fit.
    search = SearchOptions(
        method=user_options.get("method", DEFAULT_METHOD),
        starts=user_options.get("starts"),
        start=user_options.get("start"),
        fixed=user_options.get("fixed"),
        rng=resolve_seed(user_options.get("rng"), 0),
        n_jobs=user_options.get("n_jobs"),
        progress=user_options.get("progress"),
    )
    non_study_names = {"regimes", "burnin", "target", *(field.name for field in fields(search))}
    return cast(StudyOptions, {name: value for name, value in options.items() if name not in non_study_names}), search
