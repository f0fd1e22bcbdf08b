"""Continuous and discrete character matrices from Nexus and NeXML. Molecular sequences are skipped."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from dendropy_qbd._utils.errors import FileError, warn

from ..formats.newick_reader import Statement, Token
from ..formats.nexus_reader import iter_commands
from ..formats.xml_trees import parse_xml
from .matrices import DISCRETE, INDIVIDUALS, Character

type _Cell = list[str]
_UNKNOWN = ("?", "-")
_UNSUPPORTED = ("transpose", "equate", "nolabels")
_MATRIX_BLOCKS = ("data", "characters", "continuous")
_MISSING_SYMBOL = "?"


@dataclass
class _Block:
    """The declarations of a Nexus block so far. Characters are numbered from 1."""

    settings: str = ""
    names: dict[str, str] = field(default_factory=dict)
    states: dict[str, list[str]] = field(default_factory=dict)

    def get_setting(self, name: str) -> str:
        match = re.search(rf"""\b{name} = ("[^"]*"|'[^']*'|\S+)""", self.settings)
        return match[1].strip("\"'") if match else ""

    def has_flag(self, flag: str) -> bool:
        return bool(re.search(rf"\b{flag}\b(?! = no)", self.settings))

    def store_labels(self, entry: list[Token]) -> None:
        """Store the character and state names of an `entry` such as `1 habit / aquatic terrestrial`."""
        fields = [
            word
            for token in entry[1:]
            for word in ([token.spelling] if token.kind == "quoted" else re.findall("/|[^/]+", token.text))
        ]
        slash = fields.index("/") if "/" in fields else len(fields)
        self.names[entry[0].text], self.states[entry[0].text] = " ".join(fields[:slash]), fields[slash + 1 :]

    def decode_states(self, number: int, cells: dict[str, _Cell]) -> dict[str, _Cell]:
        """Replace the symbols in the `cells` of character `number` by state names. The label `_` means unnamed."""
        unknown = {*_UNKNOWN, self.get_setting("missing"), self.get_setting("gap")}
        symbols = self.get_setting("symbols").replace(" ", "") or "0123456789"
        labels = dict(zip(symbols, self.states.get(str(number), []), strict=False))

        def decode_cell(cell: _Cell) -> _Cell:
            if any(symbol.lower() in unknown for symbol in cell):
                return []
            return [label if (label := labels.get(symbol.lower(), "_")) != "_" else symbol for symbol in cell]

        return {taxon: decode_cell(cell) for taxon, cell in cells.items()}


def _iter_matrices(text: str, path: str) -> Iterator[tuple[_Block, Statement]]:
    """Yield the MATRIX command of each Nexus character block, with the declarations that precede it."""
    block = _Block()
    for name, command, arguments in iter_commands(text, path):
        if command == "begin" or name not in _MATRIX_BLOCKS:
            block = _Block("datatype = continuous" if name == "continuous" else "")
        elif command in ("dimensions", "format"):
            block.settings += " " + " ".join(token.text.lower() for token in arguments.iter_code_tokens())
        elif command == "charlabels":
            block.names = {str(n): token.spelling for n, token in enumerate(arguments.iter_code_tokens(), start=1)}
        elif command == "statelabels":
            block.states = {key.text: [t.spelling for t in labels] for key, *labels in arguments.split_entries()}
        elif command == "charstatelabels" and block.get_setting("datatype") == "continuous":  # It has no states.
            block.names = {key.text: name[0].text.strip("'/") for key, *name in arguments.split_entries() if name}
        elif command == "charstatelabels":
            for entry in arguments.split_entries():
                block.store_labels(entry)
        elif command == "matrix":
            yield block, arguments


def _require_width(matrix: Statement, taxon: str, count: int, width: int, unit: str) -> None:
    if count != width:
        raise matrix.build_error(matrix.start, f"{taxon!r} has {count} {unit}, not NCHAR={width}. Write ? if missing.")


class _MatrixFormat(NamedTuple):
    width: int
    items: tuple[str, ...]
    interleaved: bool
    missing_symbols: frozenset[str]


class _TokenGroup(NamedTuple):
    """One token of a matrix, or the tokens within one pair of parentheses."""

    first: Token
    texts: list[str]
    bracketed: bool
    starts_line: bool


def _parse_matrix_format(settings: str, path: str) -> _MatrixFormat:
    count = re.search(r"nchar = ([0-9]{1,6})\b", settings)
    if not count or "transpose" in settings:
        raise FileError(
            f"{path}: the matrix needs DIMENSIONS NCHAR=… and a row for each taxon. Export it in that form."
        )
    items_match = re.search(r"\bitems = (\([^)]*\)|\S+)", settings)
    items = tuple(re.findall(r"""[^\s(),'"]+""", items_match[1])) if items_match else ()
    interleaved = bool(re.search(r"interleave(?! = no)", settings))
    missing_symbols = frozenset([_MISSING_SYMBOL, *re.findall(r"(?:missing|gap) = (\S+)", settings)])
    return _MatrixFormat(int(count[1]), items or ("average",), interleaved, missing_symbols)


def _iter_token_groups(matrix: Statement, matrix_format: _MatrixFormat) -> Iterator[_TokenGroup]:
    def normalize_token(token: Token) -> str:
        return _MISSING_SYMBOL if token.text.lower() in matrix_format.missing_symbols else token.text

    keeps_brackets = len(matrix_format.items) > 1 or matrix_format.items == INDIVIDUALS
    tokens, previous = matrix.iter_code_tokens(), None
    for token in tokens:
        if token.text in ("(", ")") and not keeps_brackets:
            continue
        starts_line = previous is None or "\n" in matrix.text[previous : token.start]
        previous = token.start
        if token.text != "(":
            yield _TokenGroup(token, [normalize_token(token)], False, starts_line)
            continue
        texts = []
        for inner in tokens:
            previous = inner.start
            if inner.text in ("(", ")"):
                break
            if inner.text != ",":
                texts.append(normalize_token(inner))
        if matrix.text[previous] != ")" or not texts:
            raise matrix.build_error(token.start, "this parenthesis is empty or never closed. Correct it.")
        yield _TokenGroup(token, texts, True, starts_line)


def _is_taxon_like(group: _TokenGroup) -> bool:
    return not group.bracketed and bool(re.match(r"(?!(na|nan)$)([^\W\d]|')", group.texts[0], re.IGNORECASE))


def _append_group(cells: list[list[str]], group: _TokenGroup, item_count: int, has_brackets: bool) -> None:
    """Append `group` to `cells`.

    Unbracketed items fill consecutive cells; among brackets, a lone `?` is a whole cell.
    """
    if has_brackets and group.texts == [_MISSING_SYMBOL]:
        cells.append([_MISSING_SYMBOL] * item_count)
    elif not has_brackets and cells and len(cells[-1]) < item_count:
        cells[-1] += group.texts
    else:
        cells.append(group.texts)


def _parse_continuous_rows(matrix: Statement, matrix_format: _MatrixFormat) -> dict[str, list[list[str]]]:
    groups = list(_iter_token_groups(matrix, matrix_format))
    item_count = len(matrix_format.items)
    has_brackets = any(group.bracketed for group in groups)
    rows: dict[str, list[list[str]]] = {}
    cells: list[list[str]] = []
    for group in groups:
        is_full = len(cells) >= matrix_format.width and (has_brackets or not cells or len(cells[-1]) >= item_count)
        row_may_start = group.starts_line if matrix_format.interleaved else is_full
        if not rows or (row_may_start and not group.bracketed):
            if group.first.label in rows and not matrix_format.interleaved:
                raise matrix.build_error(group.first.start, f"{group.first.label!r} has two rows. Keep one.")
            cells = rows.setdefault(group.first.label, [])
        elif group.starts_line and _is_taxon_like(group):
            break  # The next taxon, too early: reported below.
        else:
            _append_group(cells, group, item_count, has_brackets)
    for taxon, cells in rows.items():
        _require_width(matrix, taxon, len(cells), matrix_format.width, "values")
        if matrix_format.items != INDIVIDUALS and any(len(cell) != item_count for cell in cells):
            items = " ".join(matrix_format.items)
            problem = f"each cell of {taxon!r} needs the {item_count} ITEMS ({items}). Write ? for a missing value."
            raise matrix.build_error(matrix.start, problem)
    return rows


def _parse_continuous_matrix(matrix: Statement, block: _Block) -> list[Character]:
    matrix_format = _parse_matrix_format(block.settings, matrix.path)
    rows = _parse_continuous_rows(matrix, matrix_format)
    columns = [{taxon: row[index] for taxon, row in rows.items()} for index in range(matrix_format.width)]
    return [Character(block.names.get(str(n), ""), matrix_format.items, cells) for n, cells in enumerate(columns, 1)]


def _parse_discrete_rows(matrix: Statement, block: _Block, width: int) -> dict[str, list[_Cell]]:
    symbol_pattern = re.compile(r"[{}()]|[^{}(),]+" if block.has_flag("tokens") else r"[^,]")
    is_interleaved = block.has_flag("interleave")
    rows: dict[str, list[_Cell]] = {}
    cells: list[_Cell] = []
    in_brackets, previous = False, matrix.start
    for token in matrix.iter_code_tokens():
        starts_line, previous = "\n" in matrix.text[previous : token.start], token.start
        if not rows or (not in_brackets and (starts_line if is_interleaved else len(cells) >= width)):
            cells = rows.setdefault(token.label, [])
            continue
        for symbol in symbol_pattern.findall(token.spelling):
            if symbol in ("(", "{"):
                in_brackets = True
                cells.append([])
            elif symbol in (")", "}"):
                in_brackets = False
            elif in_brackets:
                cells[-1].append(symbol)
            else:
                cells.append([symbol])
    for taxon, cells in rows.items():
        _require_width(matrix, taxon, len(cells), width, "states")
    return rows


def _parse_discrete_matrix(matrix: Statement, block: _Block) -> list[Character]:
    if not block.get_setting("nchar").isdigit() or any(map(block.has_flag, _UNSUPPORTED)):
        raise matrix.build_error(matrix.start, "it needs NCHAR, a row for each taxon, and no EQUATE. Convert it.")
    rows = _parse_discrete_rows(matrix, block, int(block.get_setting("nchar")))
    match_cell = [block.get_setting("matchchar")]
    characters = []
    for index, first in enumerate(next(iter(rows.values()), [])):
        cells = {taxon: first if row[index] == match_cell else row[index] for taxon, row in rows.items()}
        name = block.names.get(str(index + 1), "")
        characters.append(Character(name, DISCRETE, block.decode_states(index + 1, cells)))
    return characters


def parse_nexus_matrices(text: str, path: str) -> list[Character]:
    """Parse the continuous and then the discrete characters. An unreadable discrete matrix causes a warning."""
    continuous, discrete = [], []
    for block, matrix in _iter_matrices(text, path):
        if block.get_setting("datatype") == "continuous":
            continuous += _parse_continuous_matrix(matrix, block)
        elif block.get_setting("datatype") in ("", "standard", "restriction"):
            try:
                discrete += _parse_discrete_matrix(matrix, block)
            except FileError as error:
                warn(f"A discrete matrix is left out. {error}")
    return continuous + discrete


_XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<(\?xml|!--|!DOCTYPE|(\w+:)?(nexml|phyloxml)\b)", text))


def _get_taxon_names(root: Element) -> dict[str | None, str]:
    """Map each taxon id to its name, spelled as on the tips of the file's trees."""
    node_labels = {node.get("otu"): node.get("label") for node in root.findall("{*}trees/{*}tree/{*}node")}
    return {
        otu.get("id"): otu.get("label") or node_labels.get(otu.get("id")) or otu.get("id", "")
        for otu in root.findall("{*}otus/{*}otu")
    }


def _has_per_cell_characters(block: Element) -> bool:
    """Return whether `block` declares an unnamed character per cell, as DendroPy does without character types."""
    declared, rows = block.findall("{*}format/{*}char"), block.findall("{*}matrix/{*}row")
    used = [cell.get("char") for row in rows for cell in row.findall("{*}cell")]
    widths = [len(row.findall("{*}cell")) or len(row.findtext("{*}seq", "").split()) for row in rows]
    if len(set(used)) < len(used) or any(char.get("label") for char in declared):
        return False
    return len(set(widths)) == 1 and sum(widths) == len(declared)


def _parse_row_values(row: Element, positions: dict[str | None, int], location: str) -> dict[int, str]:
    """Return the values of `row` by character position."""
    if (sequence := row.findtext("{*}seq")) is not None:
        states = sequence.split()
        if states and positions and len(states) != len(positions):
            raise FileError(f"{location} has {len(states)} values for {len(positions)} characters. Write ? if missing.")
        return dict(enumerate(states))
    values: dict[int, str] = {}
    for number, cell in enumerate(row.findall("{*}cell")):
        position = positions.get(cell.get("char")) if positions else number
        if position is None or position in values:
            raise FileError(f"{location} has an unknown or repeated character {cell.get('char')!r}. Export it again.")
        values[position] = cell.get("state", "").strip()
    return values


def _parse_state_definitions(states: Element) -> tuple[dict[str | None, _Cell], dict[str | None, _Cell]]:
    """Return the state names of each state or state set, by id and by symbol."""
    by_id: dict[str | None, _Cell] = {}
    by_symbol: dict[str | None, _Cell] = {}
    for state in sorted(states, key=lambda state: state.find("{*}member") is not None):
        members = [name for member in state.findall("{*}member") for name in by_id.get(member.get("state"), [])]
        cell = members or [state.get("label") or state.get("symbol", "")]
        by_id[state.get("id")] = by_symbol[state.get("symbol")] = [] if state.get("symbol") in _UNKNOWN else cell
    return by_id, by_symbol


def _parse_continuous_block(block: Element, taxa: dict[str | None, str], path: str) -> Iterator[Character]:
    declared = [] if _has_per_cell_characters(block) else block.findall("{*}format/{*}char")
    positions = {char.get("id"): position for position, char in enumerate(declared)}
    rows: dict[str, dict[int, str]] = {}
    for row in block.findall("{*}matrix/{*}row"):
        taxon = taxa.get(row.get("otu"))
        if taxon is None or taxon in rows:
            raise FileError(f"{path}: the row {row.get('id')!r} needs a taxon of its own. Export the file again.")
        rows[taxon] = _parse_row_values(row, positions, f"{path}: the row of {taxon!r}")
    for position in range(len(declared) or max(map(len, rows.values()), default=0)):
        cells = {taxon: [states.get(position, "")] for taxon, states in rows.items()}
        yield Character(declared[position].get("label", "") if declared else "", ("average",), cells)


def _parse_discrete_block(block: Element, taxa: dict[str | None, str], path: str) -> list[Character]:
    definitions = {node.get("id"): _parse_state_definitions(node) for node in block.findall("{*}format/{*}states")}
    declared = block.findall("{*}format/{*}char")
    indices = {} if _has_per_cell_characters(block) else {char.get("id"): index for index, char in enumerate(declared)}
    columns: dict[int, dict[str, _Cell]] = {}
    for row in block.findall("{*}matrix/{*}row"):
        fields = row.findtext("{*}seq", "").split()
        symbols = list("".join(fields)) if len(fields) < len(indices) else fields
        cells = [(indices.get(cell.get("char"), i), cell.get("state")) for i, cell in enumerate(row.findall("{*}cell"))]
        try:
            for index, state in cells or enumerate(symbols):
                by_id, by_symbol = definitions[declared[index].get("states")]
                cell = [] if state in _UNKNOWN else (by_id if cells else by_symbol)[state]
                columns.setdefault(index, {})[taxa[row.get("otu")]] = cell
        except LookupError as error:
            warn(f"A discrete matrix is left out. {path}: the row {row.get('id')!r} has the undeclared {error}.")
            return []
    return [Character(declared[index].get("label", ""), DISCRETE, columns[index]) for index in sorted(columns)]


def parse_nexml_matrices(text: str, path: str) -> list[Character]:
    """Parse the continuous and then the discrete characters."""
    root, characters = parse_xml(text, path), list[Character]()
    taxa = _get_taxon_names(root)
    for pattern, parse in (("Continuous", _parse_continuous_block), ("Standard|Restriction", _parse_discrete_block)):
        for block in root.findall("{*}characters"):
            if re.search(pattern, block.get(_XSI_TYPE, "")):
                characters += parse(block, taxa, path)
    return characters
