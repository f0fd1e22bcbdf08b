"""The examples in the README and the manual run, and the manual keeps up with the code."""

import importlib
import re
import shlex
import shutil

import pytest

from dendropy_qbd import FitResult
from dendropy_qbd.cli import main

from .support import ROOT, get_dataset_paths, mark_long

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = ["", ".models", ".chain", ".datasets", ".limits", ".paper", ".plot"]


def extract_examples(page):
    return re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [PAGES[0], *mark_long(*filter(extract_examples, PAGES[1:]))], ids=lambda page: page.name
)
@pytest.mark.usefixtures("no_figures")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in get_dataset_paths("mammals"):
        shutil.copy(path, tmp_path)
    namespace = {}
    for language, code in extract_examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in re.findall(r"^dendropy-qbd (.*)", code.replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "guide" / "api.md").read_text(encoding="utf-8")
    names = [name for module in MODULES for name in importlib.import_module(f"dendropy_qbd{module}").__all__]
    names += [name for name in dir(FitResult) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize("command", ["fit", "compare", "regress", "signal", "simulate"])
def test_the_command_line_page_names_every_flag(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    text = (ROOT / "docs" / "guide" / "command-line.md").read_text(encoding="utf-8")
    assert [
        flag for flag in re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE) if flag not in text
    ] == []
