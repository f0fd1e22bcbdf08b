"""The expressions in a formula, such as `log(mass)`.

They are interpreted here, and never run as code, as a formula may come from a saved file.
"""

import inspect
import math
import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from dendropy_qbd._utils.errors import ModelError, format_choices

from .functions import CONSTANTS, FACTOR_FUNCTIONS, State, get_functions, get_legacy_functions
from .syntax import Call, Literal, Name, Node, Operation, get_label
from .values import BINARY_OPERATORS, UNARY_OPERATORS, TextError, Value, to_logicals, to_numbers

type _Evaluator = Callable[[pd.DataFrame], Value]

_LOG_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_PACKAGE_PREFIX = re.compile(r"^(np\.|(base|stats|splines)::)")
_LOGICAL_VALUES = {"true": 1.0, "1": 1.0, "false": 0.0, "0": 0.0}
_FUNCTION_HINTS = {
    "cbind": "Fit one response at a time, or several with multivariate(on=). Join predictors with +.",
    "interaction": "Write a:b, or a * b.",
    "is.na": "A tip that lacks a value is left out. To keep it, fill in the column.",
    "offset": "Add an offset as a term of its own, as in 'y ~ x + offset(z)'.",
    "s": "For a smooth curve, write ns(x, df=4).",
    "as.character": "For levels, write factor(x).",
}
_CONTRASTS_HINT = "Write C(g, contr.sum), or for another first level C(g, contr.treatment('b'))."


def _strip_package(function: str) -> str:
    return _PACKAGE_PREFIX.sub("", function)


def _parse_logical_column(column: pd.Series) -> Value:
    keys = [str(cell).casefold().removesuffix(".0") for cell in column.tolist()]
    return to_logicals([_LOGICAL_VALUES.get(key, np.nan) for key in keys])


class Expression:
    """A column, or a calculation on columns. The columns in `logical` are Boolean.

    A stateful function, such as `scale`, keeps the state from the first evaluation.
    """

    def __init__(
        self, node: Node, column_names: Collection[str], logical: Collection[str] = (), legacy_factors: bool = False
    ) -> None:
        self._legacy_factors = legacy_factors
        self.text, self._root, self._column_names, self._logical = get_label(node), node, column_names, logical
        self.columns: list[str] = []
        self.declared_factors: list[str] = []
        """The columns that it declares to be factors."""
        self._states: list[State] = []
        self._evaluate = self._compile_column(node.name) if isinstance(node, Name) else self._compile_node(node)

    def _get_column_name(self, node: Node) -> str | None:
        match node:
            case Name(name, is_quoted) if is_quoted or name in self._column_names:
                return name
            case Call("Q", (Literal(str(name)),), ()):
                return name
            case Operation("{", (inner,)):
                return self._get_column_name(inner)
        return None

    def _compile_column(self, name: str) -> _Evaluator:
        if name not in self._column_names:
            raise ModelError(
                f"The formula names {name!r}, which is not a column of the data. "
                f"{format_choices(name, self._column_names)} Put a name with spaces or signs in backticks, as in `body "
                "mass`."
            )
        if name not in self.columns:
            self.columns.append(name)

        def read_column(table: pd.DataFrame) -> Value:
            if name in self._logical:
                return _parse_logical_column(table[name])
            return table[name].array if table[name].dtype == "category" else table[name].to_numpy(float)

        return read_column

    def _compile_call(self, node: Call) -> _Evaluator:
        if (name := _strip_package(node.function)) not in get_functions():
            remedy = f"{format_choices(name, get_functions())} For any other, add its values to the data as a column."
            raise ModelError(f"In {self.text}, there is no function {name!r}. {_FUNCTION_HINTS.get(name, remedy)}")
        function = (get_legacy_functions() if self._legacy_factors else get_functions())[name]
        arguments = [self._compile_node(argument) for argument in node.arguments]
        keywords = {keyword.replace(".", "_"): self._compile_node(value) for keyword, value in node.keywords}
        if private := [keyword for keyword in keywords if keyword.startswith("_")]:
            raise ModelError(f"In {self.text}, {name} has no argument {private[0]!r}. Leave it out.")
        column_name = self._get_column_name(node.arguments[0]) if node.arguments else None
        if name in FACTOR_FUNCTIONS and column_name is not None:
            self.declared_factors.append(column_name)
            if name in ("C", "factor") and column_name in self._logical:  # Backward compatibility: levels 0.0 and 1.0.
                arguments[0] = lambda table: to_numbers(_parse_logical_column(table[column_name]))
        state: State = {}
        self._states.append(state)
        state_argument = {"_state": state} if "_state" in inspect.signature(function).parameters else {}

        def call_function(table: pd.DataFrame) -> Value:
            keyword_values = {keyword: value(table) for keyword, value in keywords.items()}
            return function(*(value(table) for value in arguments), **keyword_values, **state_argument)

        return call_function

    def _compile_name(self, name: str) -> _Evaluator:
        if name in CONSTANTS:
            return lambda _: CONSTANTS[name]
        if name in ("sum", "helmert", "poly", "treatment"):  # R's short names of contrasts.
            name = f"contr.{name}" if self.text.startswith("C(") else name
        is_coding = name.startswith("contr.") or name in ("Sum", "Treatment")
        return self._compile_call(Call(name)) if is_coding else self._compile_column(name)

    def _compile_node(self, node: Node) -> _Evaluator:
        if (column_name := self._get_column_name(node)) is not None:
            return self._compile_column(column_name)
        match node:
            case Name(name):
                return self._compile_name(name)
            case Literal(value):
                return lambda _: value
            case Call():
                return self._compile_call(node)
        operands = [self._compile_node(operand) for operand in node.operands]
        if node.operator in ("[", "("):
            return lambda table: [child(table) for child in operands]
        operation = (UNARY_OPERATORS if len(operands) == 1 else BINARY_OPERATORS)[node.operator]
        return lambda table: operation(*(child(table) for child in operands))

    def _describe_error(self, error: Exception, table: pd.DataFrame) -> str:
        factors = [column_name for column_name in self.columns if table[column_name].dtype == "category"]
        if isinstance(error, TextError) and factors:
            return f"The column {factors[0]!r} contains text, and so is a factor. {error}."
        reason = re.sub(r"^\S+\(\) ", "The function ", str(error)).rstrip(".")
        return f"{reason}. {_CONTRASTS_HINT}" if self.text.startswith("C(") else f"{reason}."

    def evaluate(self, table: pd.DataFrame) -> Value:
        try:
            with np.errstate(all="ignore"):  # The caller names the taxon whose value is not finite.
                return self._evaluate(table)
        except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError, RuntimeError) as error:
            reason = self._describe_error(error, table)
            raise ModelError(f"Cannot compute {self.text}. {reason} Correct the formula or the column.") from error

    def reset_state(self) -> None:
        """Clear the state of stateful functions, so that the next evaluation recomputes it."""
        for state in self._states:
            state.clear()

    @property
    def is_column(self) -> bool:
        return self._get_column_name(self._root) is not None

    @property
    def layers(self) -> list[Expression]:
        """The subexpressions from the first column outwards (x, log(x), scale(log(x))), each with separate state."""
        whole = Expression(self._root, self._column_names, self._logical, self._legacy_factors)
        if self.is_column or isinstance(self._root, Name | Literal):
            return [whole]
        child_nodes = self._root.operands if isinstance(self._root, Operation) else self._root.arguments
        children = (Expression(node, self._column_names, self._logical, self._legacy_factors) for node in child_nodes)
        return [*next((child.layers for child in children if child.columns), []), whole]

    @property
    def log_base(self) -> float | None:
        """The base, if the expression is the logarithm of a column."""
        match self._root:
            case Call(function, (argument,), ()) if self._get_column_name(argument) is not None:
                return _LOG_BASES.get(_strip_package(function))
            case Call("log", (argument, Literal(base)), ()) | Call("log", (argument,), (("base", Literal(base)),)):
                return float(base) if self._get_column_name(argument) is not None and float(base) > 1 else None
        return None
