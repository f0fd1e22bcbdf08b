"""The HTML renderer. Its figures bypass pyplot, so the user's own figures are untouched."""

import base64
import io
from collections.abc import Iterable

import jinja2
import matplotlib.style

from dendropy_qbd._utils.version import __version__
from dendropy_qbd.plot import canvas

from . import sections as block_types
from .sections import Block, DataTable, Figure, Image, Section, Title, TreeView

_MM_PER_INCH = 25.4
_DOTS_PER_INCH = 250
_MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
# With a fixed salt, one result gives one file.
_DETERMINISTIC_STYLE = {"svg.hashsalt": "report", "svg.fonttype": "none"}

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.tests["instance"] = isinstance
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}


def render_figure(figure: Figure) -> Image:
    content = io.BytesIO()
    with matplotlib.style.context(["default", _DETERMINISTIC_STYLE]):
        drawing = canvas.JournalFigure(
            figsize=(canvas.PAGE_WIDTH / _MM_PER_INCH, figure.height / _MM_PER_INCH), layout="constrained"
        )
        ax = drawing.add_subplot()
        canvas.apply_print_style(ax)
        figure.draw(ax=ax)
        drawing.savefig(content, format=figure.image_format, dpi=_DOTS_PER_INCH, metadata={"Date": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    return Image(f"data:{_MEDIA_TYPES[figure.image_format]};base64,{encoded}", figure.caption)


def _prepare_block(block: Block) -> Block:
    if isinstance(block, Figure):
        return render_figure(block)
    return block.format_cells() if isinstance(block, DataTable) else block


def prepare_section(section: Section) -> Section:
    """Render the figures of `section`, and format its data tables."""
    return section._replace(blocks=list(map(_prepare_block, section.blocks)))


def render_page(sections: Iterable[Section]) -> str:
    """Render one HTML page that needs no network."""
    prepared = list(map(prepare_section, sections))
    blocks = [block for section in prepared for block in section.blocks]
    return _TEMPLATES.get_template("page.html").render(
        types=block_types,
        version=__version__,
        sections=prepared,
        title=next((block.text for block in blocks if isinstance(block, Title)), "Report"),
        tree=next((block.data for block in blocks if isinstance(block, TreeView)), None),
    )
