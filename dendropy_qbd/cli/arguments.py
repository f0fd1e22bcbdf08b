"""The argument parser."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from dendropy_qbd._utils.input_types import Levels
from dendropy_qbd._utils.version import __version__
from dendropy_qbd.data import datasets, transforms
from dendropy_qbd.data.options import EXACT, ROOT_RULES, Driver
from dendropy_qbd.io.formats.simmap import SEGMENTS
from dendropy_qbd.models.registry import NAMES, SUFFIXES
from dendropy_qbd.optimize.multivariate.fitter import MODEL_NAMES
from dendropy_qbd.optimize.search.local import DEFAULT_METHOD, METHODS
from dendropy_qbd.reporting.result import Result
from dendropy_qbd.selection.candidates import DEFAULT_EXACT_MODELS, DEFAULT_MODELS

type _Group = argparse._ArgumentGroup  # argparse has no public name for what `add_argument_group` returns.  # noqa: SLF001

DOCUMENT_NAMES = ("summary.txt", "result.json", "report.html")


class Command(NamedTuple):
    """A subcommand. `run` returns the result, which `main` prints and writes to `--out`."""

    name: str
    purpose: str
    usage: str
    example: str
    """The arguments of an example call."""
    add_arguments: Callable[[argparse.ArgumentParser], object]
    run: Callable[[argparse.Namespace], Result]
    list_required_files: Callable[[argparse.Namespace], Iterable[str]] = lambda _: DOCUMENT_NAMES
    """Lists the files that the run always writes, so that a conflict with a user's file is refused before it."""


# Shared code reads these flags. They are None in a command that lacks them.
_SHARED_FLAGS = ("out", "progress", "against", "tip_regimes", "all_trees", "target", "calibrated", "adequacy")
_MODEL_HELP = f"{', '.join(NAMES)}; with options as in 'HiddenRates(3,free)', or ending in {' or '.join(SUFFIXES)}"


def _parse_slope(text: str) -> float:
    try:
        return float(Fraction(text))
    except ValueError, ArithmeticError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a slope. Write one as 0.75 or 1/3.") from None


def _parse_assignment(text: str) -> tuple[str, float | None]:
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name, None if value == "free" else float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=NUMBER")


def _parse_levels(text: str) -> Levels:
    if text.casefold() == EXACT:
        return EXACT
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor 'exact'") from None


def _add_list(
    group: _Group, flag: str, metavar: str, help_text: str, parse: Callable[[str], object] = str
) -> argparse.Action:
    """Add a flag that takes several values, and may be repeated."""
    return group.add_argument(flag, nargs="+", action="extend", type=parse, metavar=metavar, help=help_text)


def _add_assignments(group: _Group, flag: str, help_text: str) -> argparse.Action:
    return _add_list(group, flag, "NAME=VALUE", help_text, _parse_assignment)


def _add_tree(command: argparse.ArgumentParser) -> _Group:
    group = command.add_argument_group("input")
    group.add_argument("tree", nargs="?", metavar="TREE", help="a Newick, Nexus, SIMMAP, NeXML or PhyloXML file")
    group.add_argument("--example", choices=datasets.NAMES, help="built-in data, in place of the files")
    group.add_argument("--tree-index", type=int, metavar="I", help="which of several trees, counted from 0")
    group.add_argument("--encoding", help="of the files, if neither Unicode nor Windows-1252")
    return group


def _add_specimens(group: _Group) -> None:
    group.add_argument(
        "--specimens", action="store_true", help="average the rows of each taxon, with errors from the pooled variance"
    )


def _add_table(group: _Group) -> None:
    group.add_argument("--traits", metavar="TABLE", help="a text table, .xlsx, Nexus or NeXML (default: the tree file)")
    group.add_argument("--se", metavar="SE", help="standard error: a number, a column or annotation, or 'estimate'")
    group.add_argument("--tip-regimes", metavar="NAME", help="a column of the tips' regimes, beside --regimes label")
    _add_table_format(group)


def _add_table_format(group: _Group) -> None:
    help_text = "codes for a missing value, or 'none' (default: -999 and similar codes, if far from all other values)"
    _add_list(group, "--missing", "CODE", help_text)
    group.add_argument("--taxon-column", metavar="NAME", help="the column of names, if it is not detected")
    group.add_argument(
        "--decimal", choices=".,", metavar="MARK", help="the decimal mark, '.' or ',', where it is ambiguous"
    )
    group.add_argument("--sheet", help="of a workbook")


def _add_model(command: argparse.ArgumentParser, default: str) -> _Group:
    group = command.add_argument_group("model")
    _add_list(group, "--model", "M", f"{_MODEL_HELP} (default: {default})")
    help_text = "the scale on which the trait evolves; if omitted, the default models of compare may select log"
    group.add_argument("--transform", choices=transforms.NAMES, help=help_text)
    help_text = "of a grid, or 'exact' for none (default: none, or 101 if a model, --bounds or --driver needs one)"
    group.add_argument("--levels", type=_parse_levels, help=help_text)
    group.add_argument("--bounds", nargs="+", metavar="END", help="LOWER UPPER in the trait's own units, or 'observed'")
    group.add_argument("--root", nargs="+", metavar="ROOT", help=f"{', '.join(ROOT_RULES)}, a value, or LOW HIGH")
    group.add_argument("--stem", type=float, default=0.0, help="the length of a branch above the root")
    return group


def _add_regimes(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("painted regimes")
    sources = group.add_mutually_exclusive_group()
    sources.add_argument(
        "--regimes",
        nargs="?",
        const=SEGMENTS,
        metavar="SOURCE",
        help="alone, the SIMMAP segments of TREE; or a SIMMAP file, an annotation of the nodes, or 'label'",
    )
    sources.add_argument(
        "--clade",
        nargs="+",
        action="append",
        metavar=("NAME", "TIP"),
        help="a regime, and the tips that span its clade; repeat it for each clade",
    )
    _add_list(sources, "--ages", "AGE", "shifts, as times before the latest tip", float)
    group.add_argument("--background", metavar="NAME", help="the regime outside the clades (default: background)")
    help_text = "the painted fraction of the branch above a clade: one, or one for each regime (default: 1)"
    _add_list(group, "--clade-stem", "FRACTION", help_text, float)
    _add_list(group, "--age-names", "NAME", "of the slices, from the oldest")


def _add_driver(command: argparse.ArgumentParser) -> _Group:
    group = command.add_argument_group("a second trait")
    group.add_argument("--driver", metavar="NAME", help="a column or annotation that may set the rate or the optimum")
    group.add_argument("--driver-transform", choices=transforms.NAMES, help="the scale on which it evolves and acts")
    group.add_argument("--driver-se", metavar="SE", help="its standard error: a number, a column or an annotation")
    group.add_argument("--driver-levels", type=int, metavar="N", help=f"(default: {Driver.levels})")
    group.add_argument("--driver-bounds", nargs="+", metavar="END", help="as --bounds")
    return group


def _add_tree_sample(group: _Group, help_text: str) -> None:
    group.add_argument("--all-trees", action="store_true", help=f"fit every tree of the file, and {help_text}")
    group.add_argument("--burnin", type=float, metavar="N", help="the number or fraction of first trees to discard")


def _add_trait_analysis(command: argparse.ArgumentParser, sample_help: str, default_models: str) -> _Group:
    """Add the arguments that `fit` and `compare` share, and return the group of the model."""
    inputs = _add_tree(command)
    _add_tree_sample(inputs, sample_help)
    help_text = "the tree on which --all-trees pools, or 'mcc' (default: the first)"
    inputs.add_argument("--target", metavar="FILE", help=help_text)
    _add_table(inputs)
    inputs.add_argument("--trait", metavar="NAME", help="a column of the table, or an annotation of the tips")
    inputs.add_argument("--phases", metavar="NAME", help="a column or annotation of observed states")
    help_text = "observed internal nodes: a table of them, or an annotation"
    inputs.add_argument("--node-values", metavar="SOURCE", help=help_text)
    _add_specimens(inputs)
    model = _add_model(command, default_models)
    _add_regimes(command)
    _add_driver(command)
    group = _add_search_and_output(command)
    group.add_argument("--calibrated", action="store_true", help="calibrate the intervals by simulation, which is slow")
    group.add_argument("--adequacy", action="store_true", help="test the model's adequacy by simulation")
    return model


def add_fit_arguments(command: argparse.ArgumentParser) -> None:
    _add_assignments(_add_trait_analysis(command, "give one table", "QBD0"), "--start", "initial values for the search")


def add_compare_arguments(command: argparse.ArgumentParser) -> None:
    default_models = f"{' '.join(DEFAULT_EXACT_MODELS)}; on a grid, {' '.join(DEFAULT_MODELS)}"
    _add_trait_analysis(command, "say how far the finding depends on the tree", default_models)


def add_regress_arguments(command: argparse.ArgumentParser) -> None:
    inputs = _add_tree(command)
    _add_tree_sample(inputs, "pool the coefficients")
    _add_table(inputs)
    _add_specimens(inputs)
    group = command.add_argument_group("model")
    help_text = "in quotes, such as 'log(range) ~ log(mass) + habitat'; give it several times to rank formulas"
    group.add_argument("--formula", required=True, action="append", help=help_text)
    help_text = "of the response: binary, count or continuous (default: binary for two levels or only 0 and 1)"
    group.add_argument("--family", help=help_text)
    group.add_argument(
        "--against", type=_parse_slope, metavar="SLOPE", help="also test the slopes against this, such as 1/3"
    )
    help_text = "of the residuals: any with no grid (default: BM OU HiddenRates, each also with +noise)"
    _add_list(group, "--model", "M", help_text)
    group.add_argument("--root", default="optimum", help="'stationary' draws it from the stationary distribution")
    group.add_argument("--stem", type=float, default=0.0, help="the length of a branch above the root")
    _add_regimes(command)
    _add_search_and_output(command)


def _add_several_traits(group: _Group) -> None:
    group.add_argument("--traits", metavar="TABLE", help="a text table, .xlsx, Nexus or NeXML")
    _add_list(group, "--columns", "NAME", "the traits (default: all)")
    help_text = f"{', '.join(transforms.NAMES)}: one for all the traits, or TRAIT=SCALE for some"
    _add_list(group, "--transform", "SCALE", help_text)
    _add_table_format(group)


def add_multivariate_arguments(command: argparse.ArgumentParser) -> None:
    inputs = _add_tree(command)
    _add_several_traits(inputs)
    help_text = "known standard errors: a number, a table like the traits', TRAIT=COLUMN, TRAIT=NUMBER, or 'estimate'"
    _add_list(inputs, "--se", "SE", help_text)
    inputs.add_argument("--tip-regimes", metavar="NAME", help="a column of the tips' regimes, beside --regimes label")
    group = command.add_argument_group("model")
    help_text = f"{', '.join(MODEL_NAMES)} (default: BM OU HiddenRates, each also with +noise, and BM+outliers)"
    _add_list(group, "--model", "M", help_text)
    group.add_argument("--on", metavar="TERMS", help="predictors of every trait, in quotes: 'log(mass) + habitat'")
    group.add_argument("--seed", type=int, help="has no effect, as the search draws nothing at random")
    group.add_argument("--jobs", type=int, metavar="N", help="workers (default: every core)")
    _add_regimes(command)
    add_output_arguments(command)


def add_signal_arguments(command: argparse.ArgumentParser) -> None:
    inputs = _add_tree(command)
    _add_several_traits(inputs)
    command.add_argument("--permutations", type=int, default=999, metavar="N", help="to test K (default: 999)")
    command.add_argument("--seed", type=int, help="for the permutations (default: 0)")
    command.add_argument("--out", metavar="DIR", help="a directory for signal.csv")


def _add_search_and_output(command: argparse.ArgumentParser) -> _Group:
    group = command.add_argument_group("search")
    group.add_argument("--method", default=DEFAULT_METHOD, help=f"{', '.join(METHODS)} (default: {DEFAULT_METHOD})")
    group.add_argument("--starts", type=int, metavar="N", help="the number of starting points")
    _add_assignments(group, "--fixed", "fix parameters; NAME=free estimates one that the model fixes")
    group.add_argument("--seed", type=int, help="for the starts (default: 0)")
    group.add_argument("--jobs", type=int, metavar="N", help="workers (default: every core)")
    return add_output_arguments(command)


def add_output_arguments(command: argparse.ArgumentParser) -> _Group:
    group = command.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help="a directory for report.html, the tables, the figures and any tree")
    group.add_argument(
        "--figures",
        choices=("png", "pdf", "svg", "none"),
        default="png",
        help="of the figure files; the report keeps its own (default: png)",
    )
    group.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="(default: on long work in a terminal)"
    )
    return group


def add_simulate_arguments(command: argparse.ArgumentParser) -> None:
    _add_tree(command)
    group = _add_model(command, "QBD0")
    _add_assignments(group, "--params", "the parameters").required = True
    group.add_argument("--se", type=float, help="normal error added to the tips, on the transformed scale")
    group.add_argument("--seed", type=int, help="(default: a fresh one, which is reported)")
    _add_regimes(command)
    _add_driver(command).add_argument("--traits", metavar="TABLE", help="that contains the driver")
    command.set_defaults(missing=None, taxon_column=None, decimal=None, sheet=None)
    command.add_argument("--out", metavar="DIR", help="a directory for tips.csv and nodes.csv")


def build_parser(commands: Sequence[Command]) -> argparse.ArgumentParser:
    """Build the parser. It stores the chosen `Command` as `command`."""
    examples = {command.name: f"  dendropy-qbd {command.name} {command.example}".rstrip() for command in commands}
    parser = argparse.ArgumentParser(
        prog="dendropy-qbd",
        description="Fit quasi-birth-and-death models of a continuous trait to a phylogeny.",
        epilog="\n".join(["examples:", *examples.values()]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # An abbreviation would stop working when a new flag shares its beginning.
    )
    parser.add_argument("--version", action="version", version=f"dendropy-qbd {__version__}")
    parser.set_defaults(figures="none", **dict.fromkeys(_SHARED_FLAGS))
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in commands:
        subparser = subparsers.add_parser(
            command.name,
            help=command.purpose,
            description=f"{command.purpose[0].upper()}{command.purpose[1:]}.",
            usage=f"dendropy-qbd {command.name} {command.usage}",
            epilog=f"example:\n{examples[command.name]}",
            formatter_class=parser.formatter_class,
            allow_abbrev=False,
        )
        subparser.set_defaults(command=command)
        command.add_arguments(subparser)
    return parser
