"""`Study`: the user's tree and observations with their arrays, which several models can share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypedDict, cast

import numpy as np

from dendropy_qbd._utils.errors import ModelError, TreeError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.input_types import Bounds, Errors, Levels, Node, NodeKey, Observed, RootChoice, Tree
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC, Missing, validate_codes
from dendropy_qbd.io.tables.observations import find_node
from dendropy_qbd.io.text.comments import Annotations
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.models.chain.grid import validate_levels
from dendropy_qbd.models.painting import Painting

from .arrays import Data, Predictors, build_driver_data
from .options import Driver, Options, build_driver_options, resolve_levels, validate_options
from .preparation import prepare_data, require_variation
from .records import Records, gather_records
from .regimes.regimes import Regimes
from .transforms import Transform, get_transform


@dataclass(frozen=True, eq=False)
class Study:
    source: SourceTree
    records: Records
    options: Options
    painting: Painting | None = None
    predictors: Predictors | None = None
    driver: Study | None = None

    @cached_property
    def data(self) -> Data:
        data = prepare_data(self.source, self.records, self.options, self.predictors)
        return data if self.driver is None else replace(data, driver=build_driver_data(self.driver.data))

    def with_suffix(self, suffix: str) -> Study:
        """Return a copy with the observation model of `suffix`, such as "+noise"."""
        return self if suffix == self.records.suffix else replace(self, records=replace(self.records, suffix=suffix))

    def with_switching(self, switching: str) -> Study:
        """Return a copy in which a character that is independent of the trait has this rate structure."""
        if switching == self.records.switching:
            return self
        return replace(self, records=replace(self.records, switching=switching))

    def refine_grid(self, factor: int) -> Study:
        """Return a copy with `factor` times as many levels, for the trait and for any driver."""
        levels, root = self.options.grid_level_count, self.options.root
        if isinstance(root, np.ndarray):
            root = root.reshape(levels, -1).repeat(factor, axis=0) / factor
            root = root[:, 0] if root.shape[1] == 1 else root
        options = replace(self.options, levels=validate_levels(levels * factor), root=root)
        return replace(self, options=options, driver=self.driver and self.driver.refine_grid(factor))

    @property
    def transform(self) -> Transform:
        return get_transform(self.options.transform)

    @property
    def trait_label(self) -> str:
        """The trait's name with its transform."""
        return f"{self.options.transform}({self.records.name})" if self.options.transform else self.records.name

    def get_node_index(self, node: NodeKey) -> int:
        """Resolve `node`, which is a preorder index or any key that observations accept."""
        index = int(node) if isinstance(node, int | np.integer) else find_node(self.source, node)
        if index is None or not 0 <= index < len(self.source.nodes):
            raise TreeError(
                f"The tree has no node {node!r}. Give a node, a label, a tuple of tips for their common "
                f"ancestor, or an index from 0 to {len(self.source.nodes) - 1}."
            )
        return index


class StudyOptions(TypedDict, total=False):
    """The keyword arguments of `create_study`, for functions that forward them."""

    levels: Levels | None
    bounds: Bounds | None
    transform: str | None
    se: Errors | None
    node_values: Observed | None
    phases: Observed | None
    root: RootChoice | None
    stem: float
    missing: Missing
    specimens: bool
    driver: Driver | Observed | None


def get_painting(regimes: Regimes | None, source: SourceTree) -> Painting | None:
    if regimes is None:
        return None
    if not isinstance(regimes, Regimes):
        raise ModelError(
            f"regimes must be a Regimes, not a {type(regimes).__name__}. Make one with Regimes.from_tree, from_clades "
            "or from_ages. For a sample of maps, use fit_trees or compare."
        )
    return regimes.map_to_tree(source)


def attach_driver(study: Study, driver_option: Driver | Observed | None) -> Study:
    if driver_option is None:
        return study
    conflicts = {
        "levels='exact'": (study.options.exact, "Give a number of levels, or leave levels out; or use regress."),
        "phases=": (bool(study.records.phases), "Give a driver or an observed character, not both."),
        "regimes=": (study.painting is not None, "Give one or the other, or use regress with regimes=."),
    }
    for option, (is_set, remedy) in conflicts.items():
        if is_set:
            raise ModelError(f"driver= cannot be used with {option}. {remedy}")
    if isinstance(root := study.options.root, str) and root in ("stationary", "fitzjohn"):
        raise ModelError(f"driver= cannot be used with root={root!r}. Give 'uniform', 'optimum', a value or a range.")
    driver = driver_option if isinstance(driver_option, Driver) else Driver(driver_option)
    records = gather_records(study.source, driver.values, driver.se, None, None, study.records.codes, role="driver")
    require_variation(records)
    return replace(study, driver=Study(study.source, records, build_driver_options(driver, study.options.stem)))


def create_study(
    tree: Tree,
    trait: Observed,
    *,
    levels: Levels | None = None,
    bounds: Bounds | None = None,
    transform: str | None = None,
    se: Errors | None = None,
    node_values: Observed | None = None,
    phases: Observed | None = None,
    root: RootChoice | None = None,
    stem: float = 0.0,
    missing: Missing = AUTOMATIC,
    specimens: bool = False,
    regimes: Regimes | None = None,
    driver: Driver | Observed | None = None,
) -> Study:
    """Check the options, and match the observations to the tree."""
    levels = resolve_levels(levels, (), bounds=bounds, root=root, driver=driver)
    options, source = validate_options(levels, bounds, transform, root, stem), wrap_tree(tree)
    codes = validate_codes(missing)
    records = gather_records(source, trait, se, node_values, phases, codes, specimens=specimens, transform=transform)
    if regimes is not None and records.phases:
        raise ModelError(
            "regimes= and phases= cannot be used together. Painted regimes take their history as known, while with "
            "phases= the likelihood includes the character too, so the two cannot be compared. Give one or the other."
        )
    return attach_driver(Study(source, records, options, get_painting(regimes, source)), driver)


class _DetachedTree(SourceTree):
    """A tree with only names and lengths, whose nodes are their indices."""

    def __init__(self, source: SourceTree) -> None:
        super().__init__(cast(Tree, None), cast(list[Node], range(len(source.nodes))), source.shape)

    def get_annotations(self, index: int | None) -> Annotations:
        return []

    def annotate(self, index: int | None, annotations: Annotations) -> None:
        raise TypeError("A detached tree has no nodes to annotate.")

    def flatten_and_warn(self, stem: float) -> FlatTree:
        """Flatten without warnings, which the original tree has already issued."""
        return self.to_flat_tree(stem)


def detach_study(study: Study) -> Study:
    """Return an equivalent study without the user's tree, which is slow to pickle and may be too deep to pickle."""
    copy = replace(study, source=_DetachedTree(study.source), driver=study.driver and detach_study(study.driver))
    vars(copy)["data"] = study.data  # Reuse the cached property.
    return copy
