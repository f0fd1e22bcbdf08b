"""The algebra on the right of a formula, where `+`, `*`, `:` and their like choose terms and do no arithmetic."""

from collections.abc import Iterable, Sequence
from itertools import chain

from dendropy_qbd._utils.errors import ModelError

from .syntax import Call, Literal, Name, Node, Operation, format_node, get_label

type Product = tuple[Node, ...]
"""The variables of one term. The intercept has none."""

_MAX_TERMS = 10_000


def _get_term_key(term: Product) -> frozenset[str]:
    return frozenset(map(get_label, term))


def _drop_duplicate_terms(terms: Iterable[Product]) -> list[Product]:
    first: dict[frozenset[str], Product] = {}
    for term in terms:
        first.setdefault(_get_term_key(term), term)
        if len(first) > _MAX_TERMS:
            raise ModelError(f"The formula makes more than {_MAX_TERMS:,} terms. Leave out some interactions.")
    return list(first.values())


def _join_terms(terms: Iterable[Product]) -> Product:
    return tuple({get_label(node): node for node in chain(*terms)}.values())


def _multiply_terms(left: list[Product], right: list[Product]) -> list[Product]:
    return _drop_duplicate_terms(_join_terms([left_term, right_term]) for left_term in left for right_term in right)


def _create_term_error(node: Node) -> ModelError:
    return ModelError(
        f"In the formula, {format_node(node)} is not a term. On the right of the ~, signs choose terms. Put arithmetic "
        "in I(...), as in I(1/x), and a column's name in backticks, not in quotes."
    )


def is_offset(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "offset"


class Expansion:
    """The `terms` of a right side, lowest order first, and its `offsets`. The dot expands to the columns in `dot`.

    With `old_rules`, those of 0.2.0, a 1 in brackets is an ordinary term, and `a %in% b` is `b/a`.
    """

    def __init__(self, side: Node, dot: Sequence[str], *, old_rules: bool) -> None:
        self._dot, self._old_rules, self._has_intercept = dot, old_rules, True
        self._variables: dict[str, Node] = {}
        self.has_dot = False
        terms = _drop_duplicate_terms(self._expand_sum(side, is_added=True, is_outermost=True))
        self.offsets = [node for node in self._variables.values() if is_offset(node) and not old_rules]
        if any(len(term) > 1 and any(map(is_offset, term)) for term in terms):
            raise ModelError("An offset cannot be in an interaction. Add it alone, as in 'y ~ x + offset(z)'.")
        terms = [term for term in terms if not any(map(is_offset, term))]
        self.terms = sorted(_drop_duplicate_terms([()] * self._has_intercept + terms), key=self._get_order)

    @staticmethod
    def _get_order(term: Product) -> int:
        return sum(not isinstance(node, Literal) for node in term)

    def _expand_sum(self, node: Node, *, is_added: bool, is_outermost: bool = False) -> list[Product]:
        match node:
            case Literal(0 | 1 as number):
                if self._old_rules and not is_outermost:
                    return [()] * int(number)
                self._has_intercept = bool(number) == is_added
                return []
            case Operation("+" | "-" as operator, (*first, last)):
                is_bare = is_outermost and not node.is_bracketed
                left = self._expand_sum(first[0], is_added=is_added, is_outermost=is_bare) if first else []
                right = self._expand_sum(last, is_added=is_added == (operator == "+"), is_outermost=is_bare)
                removed = set(map(_get_term_key, right))
                return left + right if operator == "+" else [t for t in left if _get_term_key(t) not in removed]
            case Operation("*" | ":" | "/" | "%in%", (_, _)):
                return self._expand_product(node, is_added=is_added)
            case Operation("**", (base, Literal(power))) if not isinstance(power, str) and power >= 1 and not power % 1:
                terms = result = self._expand_sum(base, is_added=is_added)
                for _ in range(min(int(power), len(terms)) - 1):
                    result = _multiply_terms(result, terms)
                return result
            case Operation("[", (inner,)):
                return self._expand_sum(inner, is_added=is_added)
            case Name(".", False):
                self.has_dot = True
                return [self._register_variable(Name(name, is_quoted=True)) for name in self._dot]
            case Operation("|", _):
                raise ModelError(
                    f"In the formula, {format_node(node)} is not a term. There are no random effects but the tree's: "
                    "add a group as a factor, as in 'y ~ x + group'. For 'or', write I(a | b)."
                )
            case Literal() | Operation("**" | "[" | "(", _):
                raise _create_term_error(node)
        return [self._register_variable(node)]

    def _register_variable(self, node: Node) -> Product:
        known = self._variables.setdefault(get_label(node), node)
        if isinstance(known, Name) != isinstance(node, Name) and not get_label(node).isidentifier():
            raise ModelError(f"In the formula, {get_label(node)} is both a column and a calculation. Rename it.")
        return (known,)

    def _expand_product(self, node: Operation, *, is_added: bool) -> list[Product]:
        def expand_operand(operand: Node) -> list[Product]:
            match operand:
                case Literal(int(number) | float(number)) if node.operator == ":" and number:  # 2:x is twice x.
                    return [(operand,)]
            return self._expand_sum(operand, is_added=is_added)

        left, right = map(expand_operand, node.operands)
        if not (left and right) or not any(map(self._get_order, left + right)):
            raise _create_term_error(node)
        match node.operator:
            case ":":
                return _multiply_terms(left, right)
            case "*":
                return left + right + _multiply_terms(left, right)
            case "/":
                return left + _multiply_terms([_join_terms(left)], right)
        return right * self._old_rules + _multiply_terms([_join_terms(right)], left)
