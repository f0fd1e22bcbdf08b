"""The entry point for reading trait tables."""

import pandas as pd

from dendropy_qbd._utils.errors import FileError
from dendropy_qbd._utils.input_types import Tree

from ..formats.nexus_reader import is_nexus
from ..text.cells import split_table, split_workbook
from ..text.files import PathLike, decode_text, read_bytes
from ..text.names import NameIndex
from ..trees.adapters import wrap_tree
from .layout import build_table
from .matrices import Character, build_matrix_table
from .matrix_readers import is_xml, parse_nexml_matrices, parse_nexus_matrices
from .missing_codes import AUTOMATIC, Missing, replace_codes_with_nan, validate_codes

_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ZIP_SIGNATURE = b"PK\x03\x04"


def parse_matrix_characters(text: str, path: str) -> list[Character] | None:
    """Parse the continuous and then the discrete characters of Nexus or NeXML `text`. Return None for other formats."""
    if not is_nexus(text) and not is_xml(text):
        return None
    characters = parse_nexus_matrices(text, path) if is_nexus(text) else parse_nexml_matrices(text, path)
    return [item._replace(name=item.name or f"character{number}") for number, item in enumerate(characters, start=1)]


def read_traits(
    path: PathLike,
    *,
    tree: Tree | None = None,
    taxon_column: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    missing: Missing = AUTOMATIC,
) -> pd.DataFrame:
    """Read a text table, an .xlsx workbook or a Nexus or NeXML matrix as a DataFrame indexed by taxon.

    A cell that is not plainly a number stays text, and a model that is given it names it in an error.

    Parameters
    ----------
    path : str or Path
        Its format is told from its content.
    tree : tree, optional
        Its tips' names help to find the separator, the header and the column or columns of names.
    taxon_column : str, optional
        The column of names, if it is not found by itself. Columns without a title are `column1`, `column2`, …
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as `1,234` that could be read in two ways.
    sheet : str, optional
        Of a workbook. By default the first that has data.
    encoding : str, optional
        Needed only for code pages other than Windows-1252.
    missing : number, str, a list of them, "none" or "auto"
        Codes for a missing value, besides NA and the like. "auto" takes -999 and the like, with a warning, where
        they lie far from all other values. "none" also keeps a `-` in a column of text. A model keeps to the choice
        made here.

    Returns
    -------
    pandas.DataFrame
        Indexed by taxon, with a column for each trait.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("traits.csv").write_text("species;mass\\nfox;5,5\\nwolf;NA\\nbear;251,25\\n")
    >>> read_traits("traits.csv")["mass"].to_dict()
    {'fox': 5.5, 'wolf': nan, 'bear': 251.25}
    """
    if decimal not in (None, ".", ","):
        raise FileError(f"decimal is {decimal!r}. Give '.' or ','.")
    codes = validate_codes(missing)
    data = read_bytes(path)
    name = str(path)
    taxa = NameIndex(()) if tree is None else wrap_tree(tree).names[0]
    if data.startswith(_XLS_SIGNATURE):
        raise FileError(f"{path} is an old .xls workbook. Save it as .xlsx or CSV.")
    if data.startswith(_ZIP_SIGNATURE):
        rows, delimited = split_workbook(data, name, sheet), True
    else:
        text = decode_text(data, path, encoding)
        characters = parse_matrix_characters(text, name)
        if characters is not None:
            return replace_codes_with_nan(build_matrix_table(characters, name), codes, name)
        rows, delimited = split_table(text, name, taxa)
    table = build_table(rows, delimited, taxa, taxon_column, decimal, codes, name)
    return replace_codes_with_nan(table, codes, name)
