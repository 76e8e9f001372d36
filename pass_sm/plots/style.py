"""The line styles that the plots and the explorers share, and the saving of figures."""

import io
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._utils import files
from .._utils.validation import check_boolean
from ..codebook import Scheme

LineStyle = dict[str, Any]  # keyword arguments of `Axes.plot`

# Okabe and Ito's palette for colour-blind readers, with grey for its black, which a dark page
# would hide, and three spare colours.
COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#808080",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#8B5FD6",
    "#999933",
    "#A0523D",
)
FAMILIES = ("2D-QSM", "2D-GSM", "2D-SM", "QAM", "SM", "GSM", "1D-QSM", "Codebook", "Streams")
FIGURE_SIZE = (6, 4.2)  # inches
LEGEND_STYLE: LineStyle = {"fontsize": "small", "framealpha": 1}  # EPS has no transparency
_CUSTOM_INDEX = FAMILIES.index("Codebook")  # the families before it are the paper's
_MARKERS = "os^DvPX<>hp"
_DASHES = ("-", (0, (6, 2)), (0, (6, 2, 1, 2)), (0, (3, 1.5)), (0, (9, 2, 2, 2)))
_MIN_RGB_DISTANCE = 0.15  # between distinguishable colours
_TRUETYPE = 42  # Matplotlib's font type


class Series(NamedTuple):
    """The points of one plotted line. Matplotlib draws them here, and Plotly in the explorers."""

    name: str
    x: Any
    y: Any
    line_style: LineStyle
    bars: Any = None  # the lower and the upper ends of error bars
    hover_texts: Any = None  # one for each point, in the explorers


def _get_family_index(scheme: Scheme | str) -> int:
    if not isinstance(scheme, str):
        scheme = "QAM" if scheme.n_t == 1 else scheme.name.replace("SSK", "SM")
    return FAMILIES.index(scheme) if scheme in FAMILIES else _CUSTOM_INDEX


def _build_line_style(index: int) -> LineStyle:
    colour = COLOURS[index % len(COLOURS)]
    return {
        "color": colour,
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "white" if index % 2 else colour,
        "markersize": 4.5,
        "linewidth": 1.2,
    }


def get_line_style(scheme: Scheme | str) -> LineStyle:
    """Return the default colour, marker and dash of a scheme, or of one of `FAMILIES`.

    >>> get_line_style("2D-QSM")["color"]
    '#0072B2'
    """
    return _build_line_style(_get_family_index(scheme))


def _is_colour_used(colour: Any, lines: Iterable[Line2D]) -> bool:
    """Return whether a line has a similar colour. Thin lines are guides, and do not count."""
    return any(
        math.dist(to_rgb(colour), to_rgb(line.get_color())) < _MIN_RGB_DISTANCE
        for line in lines
        if line.get_linewidth() >= 1
    )


def assign_line_styles(
    schemes: Iterable[Scheme | str], lines: Sequence[Line2D] = ()
) -> list[LineStyle]:
    """Return each scheme's default style, or a spare one if an earlier scheme or line uses it."""
    used_indices = {index for index, colour in enumerate(COLOURS) if _is_colour_used(colour, lines)}
    indices: list[int | None] = []
    for index in map(_get_family_index, schemes):
        indices.append(None if index in used_indices else index)
        used_indices.add(index)
    # Spare styles: free colours, those of the paper's families last, and then free markers.
    colour_order = *range(_CUSTOM_INDEX, len(COLOURS)), *range(_CUSTOM_INDEX)
    used_pairs = {(line.get_color(), line.get_marker()) for line in lines}
    marker_styles = map(_build_line_style, range(len(COLOURS), len(COLOURS) * len(_MARKERS)))
    spare_styles = itertools.chain(
        (_build_line_style(index) for index in colour_order if index not in used_indices),
        (style for style in marker_styles if (style["color"], style["marker"]) not in used_pairs),
        map(_build_line_style, itertools.count()),
    )
    return [next(spare_styles) if index is None else _build_line_style(index) for index in indices]


def choose_colour(axes: Axes, scheme: Scheme | str = FAMILIES[0]) -> str:
    """Return the scheme's default colour, or a spare one if a line of `axes` uses it."""
    return assign_line_styles([scheme], axes.lines)[0]["color"]


def escape_math(text: str, parse_math: bool = False) -> str:
    """Escape the dollar signs that Matplotlib would parse as maths, unless `parse_math` is True."""
    return text if check_boolean("parse_math", parse_math) else text.replace("$", r"\$")


def has_label(axes: Axes, label: str) -> bool:
    """Return whether a legend of `axes` would list `label`."""
    return label in axes.get_legend_handles_labels()[1]


def ensure_axes(ax: Axes | None, size: tuple = FIGURE_SIZE, **options: Any) -> Any:
    """Return `ax`, or if it is None, the axes of a new figure of `size` inches."""
    return ax or plt.subplots(figsize=size, layout="constrained", subplot_kw=options)[1]


def save(figure: Figure, path: files.PathLike) -> None:
    """Write a figure to a file.

    Args:
        figure: A Matplotlib figure, such as ``ax.figure``.
        path: Ends in ``.png`` (300 dpi), ``.svg``, or ``.pdf`` or ``.eps`` with fonts for journals.
    """
    file, suffix = files.check_suffix("path", path, files.IMAGE_SUFFIXES)
    content = io.BytesIO()
    with plt.rc_context({"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}):
        figure.savefig(content, format=suffix[1:], dpi=300)
    files.write_atomically(file, content.getvalue())
