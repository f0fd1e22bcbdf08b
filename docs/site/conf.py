"""Sphinx's settings. The sources are the README, the pages and the tutorials, read in place."""

import inspect
import re
import shutil
import sys
from functools import cached_property
from pathlib import Path

from sphinx.application import Sphinx

from dendropy_qbd import __version__

sys.path.insert(0, str(Path(__file__).parent))
from public import RETURNED_CLASSES, get_public_objects, list_public_members

project = "dendropy_qbd"
release = __version__
html_theme = "furo"
html_show_copyright = False
html_copy_source = False

extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*/*.md",
    "docs/site/*.rst",
    "tutorials/README.md",
    "tutorials/*.ipynb",
]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make tutorials` runs them.

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"  # The docstrings give the types in users' words.
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"


def _format_hidden_toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", *options, "", *pages, "```"])


def _build_sidebar(front_page: str) -> str:
    """Build one section of the sidebar from each row of the README's table of pages, and one for the API reference."""
    rows = re.findall(r"^\| (.+?) \| (\[.+) \|$", front_page.partition("## Manual")[2], re.MULTILINE)
    sections = {part: re.findall(r"\]\(([\w/-]+)\.md\)", links) for part, links in rows}
    sections["Reference"] = ["docs/site/reference"]
    return "".join(_format_hidden_toctree(pages, f":caption: {part}") for part, pages in sections.items())


def _format_entry(name: str, public: object) -> str:
    if not inspect.isclass(public):
        return f".. autofunction:: {name}\n"
    lines = [f".. autoclass:: {name}{'()' if name in RETURNED_CLASSES else ''}\n"]
    for member in list_public_members(public):
        is_property = isinstance(getattr(public, member), property | cached_property)
        lines.append(f"   .. {'autoproperty' if is_property else 'automethod'}:: {member}\n")
    return "\n".join(lines)


def _append_entries(module: re.Match[str]) -> str:
    """Append the module's autodoc entries: functions first, then classes, then exceptions."""
    objects = get_public_objects(module[1])
    errors = {name for name, public in objects.items() if inspect.isclass(public) and issubclass(public, Exception)}
    sorted_names = sorted(objects, key=lambda name: (name in errors, inspect.isclass(objects[name])))
    return "\n".join([module[0], "", *(_format_entry(name, objects[name]) for name in sorted_names)])


def _extend_source(app: Sphinx, page: str, source: list[str]) -> None:
    """Add the Sphinx directives to `source`. They are omitted from the files, which are also read directly."""
    if page == root_doc:
        source[0] += _build_sidebar(source[0])
    elif page == "tutorials/README":
        source[0] += _format_hidden_toctree(re.findall(r"\]\(([\w-]+)\.ipynb\)", source[0]))
    elif page == "docs/site/reference":
        source[0] = re.sub(r"\.\. currentmodule:: (\S+)", _append_entries, source[0])


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _extend_source)
    app.connect("build-finished", _add_index)
