"""Common variants of a table give the same values as the clean file."""

import codecs
import string

import openpyxl
import pytest

from dendropy_qbd import FileError, QBDTraitModel, QBDWarning, TraitError, read_traits
from dendropy_qbd.io.text.files import decode_text

from ..support import parse_newick

TREE = "(('Ursus arctos':1,'Évo one':1):1,('Canis lupus':1,'Felis catus':1):1);"
CLEAN = "species,mass,range\nUrsus arctos,251.3,82.8\nÉvo one,0.5,NA\nCanis lupus,35,202.8\nFelis catus,4.25,1e-2\n"
BODY = CLEAN.partition("\n")[2]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
JOINED = CLEAN.replace(" ", "_")
MASS = {"Ursus arctos": 251.3, "Évo one": 0.5, "Canis lupus": 35, "Felis catus": 4.25}


def map_rows(transform, text=CLEAN):
    return "".join(",".join(transform(n, line.split(","))) + "\n" for n, line in enumerate(text.splitlines()))


TABLE_VARIANTS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": JOINED.replace(",", " "),
    "spaces, also in names": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "    "),
    "space after comma": CLEAN.replace(",", ", "),
    "decimal commas": SEMICOLONS,
    "decimal commas and tabs": SEMICOLONS.replace(";", "\t"),
    "decimal commas and spaces": SEMICOLONS.replace(" ", "_").replace(";", " "),
    "quoted decimal commas": map_rows(lambda _, cells: [f'"{cell.replace(".", ",")}"' for cell in cells]),
    "Excel's hint": "sep=;\n" + SEMICOLONS,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "empty rows": "\n\n" + CLEAN.replace("\nCanis", "\n\n,,\nCanis") + ",,\n\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "title": "Body sizes, 2024 survey\n\n" + CLEAN,
    "padded title": "Table 1,,\n" + CLEAN,
    "comment": "# from the field\n" + CLEAN,
    "no header": BODY,
    "R's short header": "mass,range\n" + BODY,
    "R's empty title": '"","mass","range"\n' + BODY,
    "R's row numbers": map_rows(lambda n, cells: [f'"{n or ""}"', *cells]),
    "names last": map_rows(lambda _, cells: [*cells[1:], cells[0]]),
    "names in the middle": map_rows(lambda _, cells: [cells[1], cells[0], cells[2]]),
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": SEMICOLONS.encode("cp1252"),
}


def read_table(tmp_path, content, **options):
    (path := tmp_path / "table.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_traits(path, **options)


@pytest.mark.parametrize("with_tree", [False, True])
@pytest.mark.parametrize("variant", TABLE_VARIANTS)
def test_table_variants(tmp_path, variant, with_tree):
    table = read_table(tmp_path, TABLE_VARIANTS[variant], tree=parse_newick(TREE) if with_tree else None)
    mass = table["column2" if variant == "no header" else "mass"]
    assert {name.replace("_", " "): value for name, value in mass.items()} == MASS
    assert table.iloc[:, -1].fillna(-1).tolist() == [82.8, -1, 202.8, 0.01]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Sizes"], [], ["species", "mass"], *MASS.items()]:
        book.active.append(row)
    book.create_sheet("other").append(["a", 1])
    book.save(tmp_path / "table.xlsx")
    with pytest.warns(QBDWarning, match="2 sheets"):
        assert read_traits(tmp_path / "table.xlsx")["mass"].to_dict() == MASS
    assert read_traits(tmp_path / "table.xlsx", sheet="other").iloc[0, 0] == 1


def test_ambiguous_comma_raises_unless_decimal_is_set(tmp_path):
    text = 'species,mass\nUrsus arctos,"1,234"\nCanis lupus,35\n'
    with pytest.raises(TraitError, match=r"'1,234' for 'Ursus arctos' is ambiguous.*--decimal"):
        QBDTraitModel(parse_newick(TREE), read_table(tmp_path, text))
    assert [read_table(tmp_path, text, decimal=mark).iloc[0, 0] for mark in ".,"] == [1234, 1.234]


def test_tips_that_are_numbers(tmp_path):
    table = read_table(
        tmp_path, "count,taxon,mass\n2,1,0.5\n3,2,1.5\n1,3,2.5\n", tree=parse_newick("((1:1,2:1):1,3:2);")
    )
    assert table["mass"].to_dict() == {"1": 0.5, "2": 1.5, "3": 2.5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("species,mass\n", "no rows"),
        ("a\nb\n", "one column"),
        (CLEAN.replace("35,", "35,5,"), "line 4"),
        ("species,mass\na,1,5\nb,2,5\n", "commas mark decimals"),
        (CLEAN.replace("Évo", '"Évo'), "quote"),
        (b"\x1f\x8b\x08\x00\x01\x02", "not text"),
        (b"PK\x03\x04broken", "workbook"),
    ],
)
def test_unreadable_table_raises_specific_error(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read_table(tmp_path, content)


def test_nexus_matrix_with_missing_values(tmp_path):
    text = """#NEXUS
    begin characters; dimensions nchar=2; format datatype=continuous missing=?; charlabels mass range;
    matrix
    Ursus_arctos 251.3 ?
    'Évo one' -0.5 1e-2 ; end;"""
    table = read_table(tmp_path, text)
    assert table.fillna(-1).to_dict("index") == {
        "Ursus arctos": {"mass": 251.3, "range": -1},
        "Évo one": {"mass": -0.5, "range": 0.01},
    }


def test_explicit_encoding_is_used(tmp_path):
    content = "species,mass\nČech,1\nŁoś,2\n".encode("cp1250")
    assert list(read_table(tmp_path, content, encoding="cp1250").index) == ["Čech", "Łoś"]
    with pytest.raises(FileError, match="not text in utf-8"):
        read_table(tmp_path, content, encoding="utf-8")


def test_utf16_without_byte_order_mark_needs_encoding(tmp_path):
    with pytest.raises(FileError, match="--encoding"):
        read_table(tmp_path, CLEAN.encode("utf-16-be"))
    assert read_table(tmp_path, CLEAN.encode("utf-16-be"), encoding="utf-16-be")["mass"].to_dict() == MASS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("column_name", ["δ¹⁵N‰", "Évoλ", "种"])
def test_symbols_in_unicode_are_not_decoded_as_cp1252(tmp_path, column_name, encoding):
    assert list(read_table(tmp_path, f"species,{column_name}\na,1\nb,2\n".encode(encoding))) == [column_name]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_decoding_is_independent_of_first_character(encoding):
    for character in string.punctuation + "a1 \tÉ°":
        text = f"{character}Aus×bus,{{1,2}}\n"
        assert decode_text(text.encode(encoding), "table.csv") == text
