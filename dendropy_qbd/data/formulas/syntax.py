"""The grammar of a formula: R's, with Python's lists and `**`. Its text is read only here, and never run as code."""

import re
from dataclasses import dataclass, replace
from typing import NoReturn

from dendropy_qbd._utils.errors import ModelError

FORMULA_HINT = "Write the response, a ~ and the predictors, as in 'log(egg_mass) ~ log(mass) + habitat'."

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?(?!{_LETTER}))
    |(?P<name>{_LETTER}+(?:::{_LETTER}+)?)
    |(?P<quoted>`[^`]*`)
    |(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<sign>\*\*|[<>=!]=|%in%|%/?%|\S)""",
    re.VERBOSE,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|[\\'\"nt])")
_PRECEDENCE_ORDER = ("|", "&", "!", "== != < <= > >=", "+ -", "* /", "%in% %% %/%", ":", "sign", "**", "atom")
_PRECEDENCE = {symbol: precedence for precedence, symbols in enumerate(_PRECEDENCE_ORDER) for symbol in symbols.split()}
_MAX_INTEGER_DIGITS = 18


@dataclass(frozen=True)
class Name:
    name: str
    is_quoted: bool = False


@dataclass(frozen=True)
class Literal:
    value: float | str


@dataclass(frozen=True)
class Operation:
    """A unary or binary operation. The operators `[` and `(` make lists, and `{` encloses arithmetic."""

    operator: str
    operands: tuple[Node, ...]
    is_bracketed: bool = False


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple[Node, ...] = ()
    keywords: tuple[tuple[str, Node], ...] = ()


type Node = Name | Literal | Operation | Call


def _decode_escape(match: re.Match[str]) -> str:
    code = match[1]
    return chr(int(code[1:], 16)) if code[1:] else {"n": "\n", "t": "\t"}.get(code, code)


def _parse_number(text: str) -> float:
    digits = text.removesuffix("L").replace("_", "")
    return int(digits) if digits.isdigit() and len(digits) <= _MAX_INTEGER_DIGITS else float(digits)


class _Parser:
    def __init__(self, text: str, precedence: dict[str, int]) -> None:
        self._text, self._precedence, self._position = text, precedence, 0
        self._tokens = [(str(match.lastgroup), match[0]) for match in _TOKEN.finditer(text)]

    def _peek_token(self, offset: int = 0) -> str:
        index = self._position + offset
        return self._tokens[index][1] if index < len(self._tokens) else ""

    def _accept_token(self, symbol: str) -> bool:
        is_next = self._peek_token() == symbol
        self._position += is_next
        return is_next

    def _raise_syntax_error(self) -> NoReturn:
        reason = f"unexpected {self._peek_token()!r}" if self._peek_token() else "unexpected end"
        if self._peek_token().startswith(".") and self._peek_token(1) == "(":  # A Python method call.
            reason = f"there is no function {self._peek_token()!r}"
        raise ModelError(
            f"Cannot read the formula {self._text!r}: {reason}. {FORMULA_HINT} Refer to a column by its name alone, in "
            "backticks if that has spaces or signs."
        )

    def _parse_items(self, closer: str) -> tuple[Node, ...]:
        items = []
        while not self._accept_token(closer):
            items.append(self._parse_expression())
            if not self._accept_token(",") and self._peek_token() != closer:
                self._raise_syntax_error()
        return tuple(items)

    def _parse_call(self, function: str) -> Call:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self._accept_token(")"):
            if self._peek_token(1) == "=" and (keyword := self._peek_token()) not in keywords:
                self._position += 2
                keywords[keyword] = self._parse_expression()
            else:
                arguments.append(self._parse_expression())
            if not self._accept_token(",") and self._peek_token() != ")":
                self._raise_syntax_error()
        return Call(function, tuple(arguments), tuple(keywords.items()))

    def _parse_brackets(self, opener: str) -> Node:
        items = self._parse_items({"(": ")", "[": "]", "{": "}"}[opener])
        is_group = opener == "(" and len(items) == 1 and self._peek_token(-2) != ","
        if opener == "{" and len(items) != 1:
            self._position -= 1
            self._raise_syntax_error()
        if not is_group:
            return Operation(opener, items)
        return replace(items[0], is_bracketed=True) if isinstance(items[0], Operation) else items[0]

    def _parse_operand(self) -> Node:
        kind, text = self._tokens[self._position] if self._peek_token() else ("sign", "")
        if kind == "sign" and text not in ("(", "[", "{", "+", "-", "!"):
            self._raise_syntax_error()
        self._position += 1
        match kind:
            case "number":
                return Literal(_parse_number(text))
            case "text":
                return Literal(_ESCAPE.sub(_decode_escape, text[1:-1]))
            case "quoted":
                return Name(text[1:-1], is_quoted=True)
            case "name":
                return self._parse_call(text) if self._accept_token("(") else Name(text)
        if text in "([{":
            return self._parse_brackets(text)
        return Operation(text, (self._parse_expression(_PRECEDENCE["!" if text == "!" else "sign"]),))

    def _parse_expression(self, min_precedence: int = 0) -> Node:
        left = self._parse_operand()
        while (symbol := self._peek_token().replace("^", "**")) not in ("!", "sign", "atom") and symbol in _PRECEDENCE:
            if self._precedence[symbol] < min_precedence:
                break
            self._position += 1
            left = Operation(symbol, (left, self._parse_expression(self._precedence[symbol] + (symbol != "**"))))
            # 1 < x < 2 would always be true.
            if _PRECEDENCE[symbol] == _PRECEDENCE["=="] == _PRECEDENCE.get(self._peek_token()):
                self._raise_syntax_error()
        return left

    def parse_sides(self) -> tuple[Node, Node]:
        symbols = [text for _, text in self._tokens]
        if "~" not in symbols or "~" in (symbols[0], symbols[-1]):
            raise ModelError(f"The formula {self._text!r} is not that of a regression. {FORMULA_HINT}")
        left = self._parse_expression()
        if not self._accept_token("~"):
            self._raise_syntax_error()
        right = self._parse_expression()
        if self._peek_token():
            self._raise_syntax_error()
        return left, right


def parse_sides(text: object, *, old_rules: bool = False) -> tuple[Node, Node]:
    if not isinstance(text, str):
        raise ModelError(f"The formula is a {type(text).__name__}, but must be text. {FORMULA_HINT}")
    return _Parser(text, _PRECEDENCE | {"%in%": _PRECEDENCE["*"]} if old_rules else _PRECEDENCE).parse_sides()


def _get_precedence(node: Node) -> int:
    match node:
        case Operation("{", (inner,)):
            return _get_precedence(inner)
        case Operation("+" | "-", (_,)):
            return _PRECEDENCE["sign"]
        case Operation(symbol, _) if symbol in _PRECEDENCE:
            return _PRECEDENCE[symbol]
    return _PRECEDENCE["atom"]


def _format_operation(node: Operation) -> str:
    def format_operand(index: int, min_precedence: int) -> str:
        text = format_node(node.operands[index])
        return text if _get_precedence(node.operands[index]) >= min_precedence else f"({text})"

    symbol, precedence = node.operator, _get_precedence(node)
    if symbol in ("[", "(", "{"):
        items = ", ".join(map(format_node, node.operands))
        return {"[": f"[{items}]", "(": f"({items}{',' * (len(node.operands) == 1)})", "{": items}[symbol]
    if len(node.operands) == 1:
        return symbol + format_operand(0, precedence)
    left = format_operand(0, precedence + (symbol == "**" or precedence == _PRECEDENCE["=="]))
    return (symbol if symbol == ":" else f" {symbol} ").join([left, format_operand(1, precedence + (symbol != "**"))])


def format_node(node: Node) -> str:
    """Format `node` canonically. Coefficient names use this format, and users' programs rely on it."""
    match node:
        case Name(name, is_quoted):
            return f"`{name}`" if is_quoted else name
        case Literal(value):
            return repr(value)
        case Call(function, arguments, keywords):
            keyword_texts = (f"{keyword}={format_node(value)}" for keyword, value in keywords)
            return f"{function}({', '.join([*map(format_node, arguments), *keyword_texts])})"
    return _format_operation(node)


def get_label(node: Node) -> str:
    """Format `node`, without backticks if it is a bare column name."""
    return node.name if isinstance(node, Name) else format_node(node)
