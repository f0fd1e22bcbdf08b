"""The commands. Each parses its inputs, runs an analysis, and returns the result."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import cast

import pandas as pd

from dendropy_qbd._utils.errors import ModelError, warn
from dendropy_qbd._utils.formatting import format_p_value
from dendropy_qbd._utils.input_types import Observed, Tree
from dendropy_qbd.analyses import paper
from dendropy_qbd.analyses.comparison.compare import compare
from dendropy_qbd.analyses.multivariate.fitting import multivariate
from dendropy_qbd.analyses.multivariate.signal import phylogenetic_signal
from dendropy_qbd.analyses.regression.fitting import RegressOptions, regress
from dendropy_qbd.analyses.regression.formula_comparison import compare_formulas
from dendropy_qbd.analyses.trait.trait_models import QBDTraitModel
from dendropy_qbd.analyses.tree_samples.fitting import fit_tree_sample, fit_trees
from dendropy_qbd.inference.simulation import simulate
from dendropy_qbd.io.formats.export import format_csv
from dendropy_qbd.io.formats.tree_files import read_trees
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC
from dendropy_qbd.models.registry import resolve_with_suffix
from dendropy_qbd.reporting.result import OutputOptions, Purpose, Result
from dendropy_qbd.reporting.sections import DataTable, Preformatted, Section, build_note_section
from dendropy_qbd.reporting.text import render_text
from dendropy_qbd.selection.options import CompareOptions, FitOptions
from dendropy_qbd.selection.ranking import format_ranking_table

from . import arguments as flags
from . import inputs
from .arguments import DOCUMENT_NAMES, Command
from .regimes import check_regime_flags, load_regimes, load_sample_regimes


class _TableResult(Result[tuple[str, dict[str, pd.DataFrame]]]):
    """The text to print and the tables to write, of a command that has no report."""

    _has_documents = False

    def __init__(self, text: str, **tables: pd.DataFrame) -> None:
        super().__init__((text.removesuffix("\n"), tables))

    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterator[Section]:
        text, tables = self._state
        yield Section([DataTable(*item) for item in tables.items()] if purpose == "files" else [Preformatted(text)])


def _get_single_model(arguments: Namespace) -> str:
    if len(arguments.model or ()) > 1:
        raise ModelError(f"This takes one model, not {len(arguments.model)}. For several, use the command compare.")
    name: str = arguments.model[0] if arguments.model else "QBD0"
    resolve_with_suffix(name)  # Rejects an invalid name before any file is read.
    check_regime_flags(arguments, name)
    return name


def _load_tree_inputs(arguments: Namespace, tree: Tree) -> tuple[Tree | Iterable[Tree], dict[str, object]]:
    """Return `tree`, or with --all-trees every tree, and the options for their regimes and the search."""
    options = dict(inputs.build_search_options(arguments))
    if not arguments.all_trees:
        return tree, options | {"regimes": load_regimes(arguments, tree)}
    options |= {"regimes": load_sample_regimes(arguments), "burnin": arguments.burnin}
    return read_trees(arguments.tree, encoding=arguments.encoding), options


def _load_trait_inputs(arguments: Namespace) -> tuple[Tree | Iterable[Tree], Observed, dict[str, object]]:
    """Load the tree or trees, the trait and the options."""
    tree = inputs.load_tree(arguments)
    trait, observed = inputs.load_observations(arguments, tree)
    trees, options = _load_tree_inputs(arguments, tree)
    return trees, trait, {**observed, **inputs.build_model_options(arguments), **options}


def _is_comparison(arguments: Namespace) -> bool:
    return arguments.command.name == "compare" or (len(arguments.model or ()) > 1 and not arguments.start)


def _list_trait_files(arguments: Namespace) -> list[str]:
    names = ["ancestors.nex", "ancestors.csv", "summary.txt", "report.html"]
    names += ["trees.csv"] if arguments.all_trees else ["parameters.csv", "starts.csv", "result.json"]
    if _is_comparison(arguments):
        names += ["comparison.csv", "averaged_ancestors.csv"]
        names += ["comparison_by_tree.csv"] if arguments.all_trees else []
    return names


def _run_fit(arguments: Namespace) -> Result:
    if _is_comparison(arguments):
        return _run_compare(arguments)
    inputs.check_sample_flags(arguments)
    model, start = _get_single_model(arguments), dict(arguments.start or ())
    if arguments.all_trees:
        trees, trait, sample_options = _load_trait_inputs(arguments)
        trees, options = cast(Iterable[Tree], trees), cast(FitOptions, sample_options | {"start": start})
        if arguments.out is None:
            return _TableResult(format_csv(fit_trees(trees, trait, model, **options).reset_index()))
        return fit_tree_sample(trees, trait, model, target=inputs.load_target(arguments), **options)
    tree = inputs.load_tree(arguments)
    trait, observed = inputs.load_observations(arguments, tree)
    regimes = load_regimes(arguments, tree)
    if regimes is not None and "phases" in observed:
        raise ModelError("Painted regimes are taken as known, so they cannot be used with --phases. Leave one out.")
    if regimes is not None and "driver" in observed:
        raise ModelError("Painted regimes cannot be used with --driver. Leave one out, or use the command regress.")
    model_options = inputs.build_model_options(arguments)
    trait_model = QBDTraitModel(tree, trait, model, regimes=regimes, **observed, **model_options)
    return trait_model.fit(start=start, **inputs.build_search_options(arguments))


def _run_compare(arguments: Namespace) -> Result:
    inputs.check_sample_flags(arguments)
    check_regime_flags(arguments)
    trees, trait, options = _load_trait_inputs(arguments)
    if arguments.all_trees:
        options["target"] = inputs.load_target(arguments)
    return compare(trees, trait, arguments.model, **cast(CompareOptions, options))


def _list_files_with_tables(*names: str) -> list[str]:
    return [*(f"{name}.csv" for name in names), *DOCUMENT_NAMES]


def _list_regression_files(arguments: Namespace) -> list[str]:
    if len(arguments.formula) > 1:
        return ["formulas.csv"]
    return _list_files_with_tables("coefficients", "terms", "comparison", "residuals", "predictions")


def _run_regress(arguments: Namespace) -> Result:
    inputs.check_sample_flags(arguments)
    check_regime_flags(arguments)
    tree = inputs.load_tree(arguments)
    table = inputs.require_trait_table(arguments, tree)
    trees, options = _load_tree_inputs(arguments, tree)
    options |= {name: getattr(arguments, name) for name in ("family", "root", "stem", "specimens")}
    options["se"] = arguments.se and inputs.parse_number_or_name(arguments.se)
    options["missing"] = arguments.missing or AUTOMATIC
    if len(arguments.formula) == 1:
        return regress(trees, arguments.formula[0], table, arguments.model, **cast(RegressOptions, options))
    if arguments.against is not None:
        warn("--against was not used, as several formulas are only ranked. Give the one that you choose.")
    ranked = compare_formulas(trees, arguments.formula, table, arguments.model, **cast(RegressOptions, options))
    ranking = format_ranking_table(ranked, "aic" if ranked["aicc"].isna().any() else "aicc")
    notes = build_note_section([f"{formula}: {note}" for formula, note in ranked["note"].items() if note])
    return _TableResult(render_text([Section([Preformatted(ranking)]), notes]), formulas=ranked.reset_index())


def _list_multivariate_files(_: Namespace) -> list[str]:
    tables = ("comparison", "estimates", "rate_matrix", "correlations", "components", "loadings", "scores", "ancestors")
    return [*_list_files_with_tables(*tables), "ancestors.nex"]


def _run_multivariate(arguments: Namespace) -> Result:
    check_regime_flags(arguments)
    tree = inputs.load_tree(arguments)
    table = inputs.require_trait_table(arguments, tree)
    if not arguments.columns and arguments.tip_regimes in table and arguments.tip_regimes not in (arguments.on or ""):
        table = table.drop(columns=arguments.tip_regimes)
    return multivariate(
        tree,
        table,
        arguments.model,
        on=arguments.on,
        columns=arguments.columns,
        transform=inputs.parse_transforms(arguments),
        se=inputs.load_trait_errors(arguments),
        regimes=load_regimes(arguments, tree),
        missing=arguments.missing or AUTOMATIC,
        rng=arguments.seed,
        n_jobs=arguments.jobs,
        progress=arguments.progress,
    )


def _run_signal(arguments: Namespace) -> Result:
    tree = inputs.load_tree(arguments)
    table = phylogenetic_signal(
        tree,
        inputs.require_trait_table(arguments, tree),
        columns=arguments.columns,
        transform=inputs.parse_transforms(arguments),
        missing=arguments.missing or AUTOMATIC,
        permutations=arguments.permutations,
        rng=arguments.seed,
    )
    formatters = {
        "K": "{:.3g}".format,
        "lambda": "{:.3f}".format,
        "K_p_value": format_p_value,
        "lambda_p_value": format_p_value,
    }
    return _TableResult(table.rename_axis(None).to_string(formatters=formatters), signal=table.reset_index())


def _run_simulate(arguments: Namespace) -> Result:
    model = _get_single_model(arguments)
    options = inputs.build_model_options(arguments)
    tree = inputs.load_tree(arguments)
    driver_table = inputs.load_trait_table(arguments, tree) if arguments.driver else None
    simulation = simulate(
        tree,
        model,
        dict(arguments.params),
        levels=arguments.levels,
        bounds=cast(tuple[float, float] | None, options.get("bounds")),  # Anything else is checked there.
        transform=arguments.transform,
        se=arguments.se,
        root=options.get("root"),
        stem=arguments.stem,
        regimes=load_regimes(arguments, tree),
        driver=inputs.build_driver(arguments, driver_table, tree),
        rng=arguments.seed,
    )
    if arguments.seed is None:
        print(f"To repeat this, add --seed {simulation.seed}", file=sys.stderr)
    tips = simulation.tips.to_frame().assign(phase=simulation.phases.to_numpy()).reset_index()
    tips["taxon"] = simulation.nodes.loc[simulation.nodes["is_tip"], "label"].to_numpy()  # Spelt as in the file.
    return _TableResult(format_csv(tips), tips=tips, nodes=simulation.nodes.assign(node=range(len(simulation.nodes))))


def _run_paper(_: Namespace) -> Result:
    table = paper.tables()
    lines = []
    for (dataset, trait, model), rows in table.groupby(["dataset", "trait", "model"], sort=False):
        columns = ["params", "published_drift", "drift", "published", "tips_doubled", "exact"]
        lines += [f"{model} on {dataset}, {trait}", rows[columns].to_string(float_format="{:.4f}".format)]
        lines += [f"  row {row}: {note}" for row, note in rows["note"].items() if note]
        lines.append("")
    legend = "Log probabilities. exact: the tree as drawn. tips_doubled: every terminal branch twice as long."
    return _TableResult("\n".join([*lines, legend]), paper_tables=table)


_TRAIT_USAGE = "TREE [--traits TABLE] --trait NAME [--model M ...] [--out DIR] [options]"
COMMANDS = [
    Command(
        "fit",
        "fit one model and estimate the ancestral states",
        _TRAIT_USAGE,
        "tree.nwk --traits table.csv --trait mass --transform log --model OU --out results",
        flags.add_fit_arguments,
        _run_fit,
        _list_trait_files,
    ),
    Command(
        "compare",
        "rank several models, BM and OU among them",
        _TRAIT_USAGE,
        "--example turtles --trait length --transform log --out results",
        flags.add_compare_arguments,
        _run_compare,
        _list_trait_files,
    ),
    Command(
        "regress",
        "regress one trait on others",
        "TREE --traits TABLE --formula FORMULA [--model M ...] [--out DIR] [options]",
        "--example mammals --formula 'log(home_range) ~ log(body_mass)' --out results",
        flags.add_regress_arguments,
        _run_regress,
        _list_regression_files,
    ),
    Command(
        "multivariate",
        "fit several traits together",
        "TREE --traits TABLE [--columns NAME ...] [--on TERMS] [--model M ...] [--out DIR] [options]",
        "--example mammals --transform log --out results",
        flags.add_multivariate_arguments,
        _run_multivariate,
        _list_multivariate_files,
    ),
    Command(
        "signal",
        "measure each trait's phylogenetic signal, as K and lambda",
        "TREE --traits TABLE [--columns NAME ...] [--out DIR] [options]",
        "--example mammals --transform log",
        flags.add_signal_arguments,
        _run_signal,
        lambda _: ["signal.csv"],
    ),
    Command(
        "simulate",
        "evolve a trait along a tree",
        "TREE --model M --params NAME=VALUE ... [options]",
        "tree.nwk --model BoundedBM --params sigma2=0.1 --bounds 0 10 --seed 1",
        flags.add_simulate_arguments,
        _run_simulate,
        lambda _: ["tips.csv", "nodes.csv"],
    ),
    Command(
        "paper",
        "recompute the tables of Nigus, Holland and O'Reilly (2025)",
        "[--out DIR]",
        "",
        lambda parser: parser.add_argument("--out", metavar="DIR", help="a directory for paper_tables.csv"),
        _run_paper,
        lambda _: ["paper_tables.csv"],
    ),
]
