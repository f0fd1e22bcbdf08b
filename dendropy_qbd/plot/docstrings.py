"""The numpydoc text that the figure functions share."""

import inspect
from collections.abc import Callable

_AXES_PARAMETERS = """\
ax : matplotlib.axes.Axes, optional
    By default those of a new figure.
width : float, optional
    Of a new figure, in millimetres.
"""
_TREE_PARAMETERS = """\
layout : {"rectangular", "fan"}
    A fan has room for more names.
labels : bool or list of tips, optional
    By default as many tips are named as have room. True makes a rectangular tree as tall as all of them need.
clades : dict, optional
    A bar for each name, beside the clade that its tuple of tips spans.
"""
_RETURNS = """
Returns
-------
matplotlib.axes.Axes
    Save them with `.figure.savefig(path)`.
"""


def document_figure[Function: Callable[..., object]](function: Function) -> Function:
    """Append `ax` and `width` to the docstring's parameters, and insert the Returns section before any examples.

    A function that takes `layout` also gets the entries for `layout`, `labels` and `clades`.
    """
    own_text, heading, examples = (function.__doc__ or "").partition("\nExamples\n")
    tree_parameters = _TREE_PARAMETERS if "layout" in inspect.signature(function).parameters else ""
    function.__doc__ = f"{own_text}{_AXES_PARAMETERS}{tree_parameters}{_RETURNS}{heading}{examples}"
    return function
