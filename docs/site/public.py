"""The names in the API reference. Run as a script, this validates their docstrings."""

import importlib
import inspect
import sys
from collections.abc import Iterator

from numpydoc.validate import validate

PACKAGE = "dendropy_qbd"
MODULES = [PACKAGE, *(f"{PACKAGE}.{name}" for name in ("plot", "models", "chain", "datasets", "paper"))]

# Users only receive instances of these, so their constructors are not public.
RETURNED_CLASSES = {
    "Comparison",
    "Dataset",
    "FitResult",
    "LikelihoodRatioTest",
    "Model",
    "Regimes",
    "Multivariate",
    "Regression",
    "Simulation",
    "TreeSample",
}
_MAIN_NAMES = """
    compare regress compare_formulas simulate fit_trees fit_tree_sample likelihood_ratio_test
    read_tree read_traits load_result Driver
    Regimes QBDTraitModel GaussianTraitModel QBDTraitModel.fit FitResult.ancestor FitResult.shifts FitResult.rates
    FitResult.intervals plot.ancestral_tree datasets.load
"""
WITH_EXAMPLES = {f"{PACKAGE}.{name}" for name in _MAIN_NAMES.split()}

# numpydoc's codes: a docstring with a summary and known sections, and each argument and result described.
_CHECKS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR04", "PR07", "PR10", "RT01", "RT03", "YD01"}
_ARGUMENT_CHECKS = {"PR01", "PR02"}


def list_public_members(owner: type) -> list[str]:
    """List the public methods and properties of `owner`, in definition order."""
    if owner.__module__.startswith(f"{PACKAGE}.models"):  # The rest of a model serves the engines.
        return ["generator"] if owner.__name__ == "Model" else []
    package_bases = [base for base in reversed(owner.__mro__) if base.__module__.startswith(PACKAGE)]
    members = {name: getattr(owner, name) for base in package_bases for name in vars(base) if not name.startswith("_")}
    return [
        name
        for name, member in members.items()
        if (inspect.isroutine(member) or isinstance(member, property))
        and not (member.__doc__ or "").startswith("Internal.")
    ]


def get_public_objects(module: str) -> dict[str, object]:
    """Return the public classes and functions of `module`, by name."""
    imported = importlib.import_module(module)
    return {name: getattr(imported, name) for name in imported.__all__ if callable(getattr(imported, name))}


def _iter_docstring_errors(path: str, *, needs_example: bool, has_arguments: bool = True) -> Iterator[str]:
    checks = _CHECKS if has_arguments else _CHECKS - _ARGUMENT_CHECKS
    for code, message in validate(path)["errors"]:
        if code in checks or (needs_example and code == "EX01"):
            yield f"{path}: {message}"


def iter_all_errors() -> Iterator[str]:
    for module in MODULES:
        for name, public in get_public_objects(module).items():
            path = f"{module}.{name}"
            yield from _iter_docstring_errors(
                path, needs_example=path in WITH_EXAMPLES, has_arguments=name not in RETURNED_CLASSES
            )
            for member in list_public_members(public) if inspect.isclass(public) else ():
                yield from _iter_docstring_errors(f"{path}.{member}", needs_example=f"{path}.{member}" in WITH_EXAMPLES)


if __name__ == "__main__":
    sys.exit("\n".join(iter_all_errors()) or None)
