"""The written Nexus in the real programs: Debian's figtree, r-cran-ape and ncl-tools."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from dendropy_qbd import read_tree

from ..support import get_clade_labels, index_by_clade
from .test_export import build_edge_case_result, build_named_result

PROGRAMS = Path(__file__).parent / "programs"
FIGTREE = "/usr/share/java/figtree.jar"


def require_package(is_installed, package):
    if not is_installed:
        # CI installs all packages, so a skip there would hide a failure.
        (pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip)(
            f"the Debian package {package} is not installed"
        )


def run_program(*command, **options):
    environment = os.environ | {"LC_ALL": "C.UTF-8"}
    process = subprocess.run(command, capture_output=True, encoding="utf-8", env=environment, check=False, **options)
    assert process.returncode == 0, process.stderr
    return process.stdout


def require_ape():
    require_package(
        shutil.which("Rscript") and "TRUE" in run_program("Rscript", "-e", "require(ape) -> x; x"), "r-cran-ape"
    )


def normalize_labels(labels):
    """Remove quotes, spaces, underscores, commas and bracketed text, which programs treat differently."""
    return frozenset(re.sub(r"""['"_ ,]|\[.*\]""", "", label) for label in labels)


def get_expected_values(result, column):
    return {normalize_labels(clade): value for clade, value in index_by_clade(result, column).items()}


@pytest.fixture(params=["mammals", "awkward"])
def exported(request, two_rate_result, tmp_path):
    result = two_rate_result if request.param == "mammals" else build_edge_case_result()
    result.write(tmp_path / "ancestors.nex", prefix="Weight")
    return result, tmp_path / "ancestors.nex"


def test_figtree_finds_each_value_on_its_node(exported):
    require_package(Path(FIGTREE).exists(), "figtree")
    result, path = exported
    output = run_program(
        "java", "-cp", f"{FIGTREE}:/usr/share/java/jebl.jar", PROGRAMS / "FigTreeNodes.java", path, "Weight"
    )
    rows = [line.split("\t") for line in output.splitlines()]
    assert {normalize_labels(tips): float(mean) for mean, _, *tips in rows} == get_expected_values(result, "mean")
    assert {normalize_labels(tips): float(upper) for _, upper, *tips in rows} == get_expected_values(result, "upper")


@pytest.mark.long
def test_figtree_renders_branch_colors(exported, tmp_path):
    require_package(Path(FIGTREE).exists(), "figtree")
    image_path = tmp_path / "tree.png"
    run_program("java", "-Djava.awt.headless=true", "-jar", FIGTREE, "-graphic", "PNG", exported[1], image_path)
    pixels = plt.imread(image_path)
    red, _, blue = pixels[:, pixels.shape[1] // 4 :, :3].T  # To the right of the legend.
    assert (red > blue + 0.3).sum() > 100
    assert (blue > red + 0.3).sum() > 100


def test_ape_finds_each_value_on_its_node(exported):
    require_ape()
    result, path = exported
    rows = [line.split("\t") for line in run_program("Rscript", PROGRAMS / "ape_nodes.R", path).splitlines()]
    assert {normalize_labels(tips): float(mean) for mean, *tips in rows} == get_expected_values(result, "mean")


def test_ncl_validates_it_and_keeps_the_tips_in_place(exported):
    require_package(shutil.which("NEXUSvalidator"), "ncl-tools")
    result, path = exported
    run_program("NEXUSvalidator", path)
    normalized = path.with_name("normalised.nex")
    normalized.write_text(run_program("NEXUSnormalizer", path), encoding="utf-8")
    reloaded = read_tree(normalized)
    assert {
        normalize_labels(get_clade_labels(node)): float(node.annotations.get_value("Weight_mean")) for node in reloaded
    } == get_expected_values(result, "mean")


@pytest.mark.parametrize(
    ("label", "trait", "schema", "reader"),
    [("a", "translated_length", "nexus", "read.nexus"), ("C;3", "trait", "newick", "read.tree")],
)
def test_ape_reads_special_names(tmp_path, label, trait, schema, reader):
    require_ape()
    build_named_result(label, trait).write(tmp_path / "out", schema=schema)
    output = run_program("Rscript", "-e", f"cat(ape::{reader}('out')$tip.label)", cwd=tmp_path)
    assert output.replace("'", "").split() == [label, "b", "c", "d"]
