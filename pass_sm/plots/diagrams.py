"""Diagrams of constellations, arrays and rooms."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from numpy.typing import ArrayLike

from .._utils.validation import check_array, check_instance, flatten_vector
from ..channel import Room
from ..codebook import Scheme
from ..codebook.base import check_scheme
from .style import COLOURS, LEGEND_STYLE, Series, choose_colour, ensure_axes, escape_math, has_label

_UE_COLOUR = COLOURS[1]
_STREAM_COLOURS = COLOURS[0], COLOURS[2], *COLOURS[4:]  # neither grey nor the UE's colour
_MAX_LABELLED_POINTS = 32
_MAX_TICKS = 17
_FEED_X = -0.7  # in pinch indices
_UE_ARRAY_FRACTION = 1 / 8  # the drawn length of the UE's array, over that of the room
_annotate = partial(Axes.annotate, textcoords="offset points", annotation_clip=False)


def get_stream_colour(stream: int) -> str:
    """Return the colour of the stream with this index."""
    return _STREAM_COLOURS[stream % len(_STREAM_COLOURS)]


def _get_stream_indices(scheme: Scheme) -> np.ndarray:
    """Return the stream index of each pinch, with shape (n_t,)."""
    parts = scheme.stream_parts or [scheme]
    return np.arange(len(parts)).repeat([part.n_t for part in parts])


def _check_word(scheme: Scheme, bits: ArrayLike) -> np.ndarray:
    word = flatten_vector(check_array("bits", bits, float))
    if word.shape != (check_scheme(scheme).eta,):
        raise ValueError(f"bits must be one word of shape ({scheme.eta},), got {np.shape(bits)}")
    return word


def constellation(points: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot constellation points, with their bits if there are at most 32.

    Args:
        points: Complex numbers, in the order of their bits, such as ``qam(16)``.
        ax: The axes to draw on. None creates a new figure.

    Returns:
        The Matplotlib axes that were drawn on.
    """
    symbols = check_array("points", points, complex).ravel()
    axes = ensure_axes(ax, (3.6, 3.6))
    axes.axhline(0, color="0.8", linewidth=0.6)
    axes.axvline(0, color="0.8", linewidth=0.6)
    colour = choose_colour(axes)
    axes.plot(symbols.real, symbols.imag, "o", color=colour, markersize=4)
    if 1 < symbols.size <= _MAX_LABELLED_POINTS:
        bit_count = symbols.size.bit_length() - 1
        for index, symbol in enumerate(symbols):
            label = f"{index:0{bit_count}b}"
            _annotate(
                axes, label, (symbol.real, symbol.imag), (0, 4), ha="center", size=7, color=colour
            )
    limit = 1.25 * abs(axes.dataLim.get_points()).max()
    axes.set(
        xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal", xlabel="Re $s$", ylabel="Im $s$"
    )
    return axes


def build_array_series(scheme: Scheme, size: float = 6.7) -> list[Series]:
    """Return a series for each waveguide, and then one for all pinches, of marker size `size`."""
    waveguide_style = dict(
        color="#cccccc", linestyle="-", linewidth=0.9 * size, solid_capstyle="butt"
    )
    pinch_style = dict(
        color="#666666", linestyle="", marker="o", markerfacecolor="white", markersize=size
    )
    ends = [_FEED_X, scheme.n_p - 0.5]
    waveguides = [Series("", ends, [w, w], waveguide_style) for w in range(scheme.n_wg)]
    w, p = np.divmod(range(scheme.n_t), scheme.n_p)
    return [*waveguides, Series("", p, w, pinch_style)]


def _format_signals(
    scheme: Scheme, x: np.ndarray, subscripts: tuple = (), energy_divisor: int = 1
) -> Iterator[tuple[str, bool]]:
    """Yield the formula of each non-zero entry of `x`, and whether it is a quadrature branch.

    `subscripts` and `energy_divisor` come from the `Streams` that enclose `scheme`.
    """
    parts = scheme.stream_parts
    if parts:
        for stream, part in enumerate(parts):
            part_x = x[_get_stream_indices(scheme) == stream]
            yield from _format_signals(
                part, part_x, (*subscripts, str(stream)), energy_divisor * len(parts)
            )
        return
    active_indices = np.flatnonzero(x)
    if not scheme.is_quadrature:
        energy_divisor *= len(active_indices)
    for index in active_indices:
        is_imaginary = scheme.is_quadrature and bool(index // scheme.n_p % 2)
        formula = r"\mathrm{j}s" if is_imaginary else "s"
        branch = [r"\Im" if is_imaginary else r"\Re"] if scheme.is_quadrature else []
        if subscripts or branch:
            formula += f"_{{{','.join([*subscripts, *branch])}}}"
        if energy_divisor > 1:
            formula += rf"/\sqrt{{{energy_divisor}}}"
        yield f"${formula}$" if hasattr(scheme, "points") else f"{x[index]:.2f}", is_imaginary


def array(scheme: Scheme, bits: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw the waveguides, and the pinches that one word activates.

    Args:
        scheme: Any scheme. Each of several `Streams` has its own colour.
        bits: One word of `eta` bits.
        ax: The axes to draw on. None creates a new figure.

    Returns:
        The Matplotlib axes that were drawn on.
    """
    word = _check_word(scheme, bits)
    x = scheme.modulate(word)
    n_wg = scheme.n_wg
    n_p = scheme.n_p
    streams = _get_stream_indices(scheme)
    has_streams = streams.any()
    width = 2 + 0.5 * n_p + (1.4 if has_streams else 0)
    height = 1.2 + 0.5 * n_wg
    axes = ensure_axes(ax, (min(width, 7), min(height, 6)))
    for series in build_array_series(scheme):
        axes.plot(series.x, series.y, **series.line_style)
    axes.plot([_FEED_X] * n_wg, range(n_wg), ">", color="0.3", markersize=8, clip_on=False)
    for index, (formula, is_imaginary) in zip(
        np.flatnonzero(x), _format_signals(scheme, x), strict=True
    ):
        w, p = divmod(index, n_p)
        colour = get_stream_colour(streams[index]) if has_streams else COLOURS[is_imaginary]
        axes.scatter(p, w, s=120, marker="D" if is_imaginary else "s", color=colour, zorder=3)
        _annotate(axes, formula, (p, w), (0, 9), ha="center")
    right = n_p - 0.4
    if has_streams:
        for stream in np.unique(streams):
            position = right, np.mean(np.flatnonzero(streams == stream) // n_p)
            colour = get_stream_colour(stream)
            _annotate(axes, f"Stream {stream}", position, (5, 0), va="center", color=colour)
    digits = map(str, word.astype(int))
    fields = [
        "".join(itertools.islice(digits, size)) for size in scheme.bit_fields.values() if size
    ]
    axes.set_title(f"{escape_math(scheme.name)}: {' '.join(fields)}", size="medium")
    axes.set(
        xlabel="Pinch $p$",
        xlim=(-0.9, right),
        ylabel="Waveguide $w$",
        ylim=(n_wg - 0.6, -0.7),
    )
    axes.locator_params(integer=True, min_n_ticks=1, nbins=_MAX_TICKS)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return axes


def room(
    channel: Room, scheme: Scheme, bits: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the room in 3D, from the model's coordinates, with the paths that a word uses.

    Args:
        channel: A `Room`. A fixed UE is drawn with its array enlarged from a few centimetres.
            Pinches that follow the UE need a fixed one. A `ue_area` is shaded.
        scheme: Any scheme. Each of several `Streams` has its own colour.
        bits: One word of `eta` bits. None activates no pinch.
        ax: Axes with ``projection="3d"``. None creates a new figure.

    Returns:
        The Matplotlib axes that were drawn on.
    """
    check_instance("channel", channel, Room, "a Room")
    pinches = channel.pinch_positions(scheme)
    streams = _get_stream_indices(scheme)
    is_active = np.zeros(scheme.n_t, bool)
    if bits is not None:
        is_active = scheme.modulate(_check_word(scheme, bits)) != 0
    axes = ensure_axes(ax, (6.4, 4.4), projection="3d")
    if axes.name != "3d":
        raise ValueError(f"ax must be made with projection='3d', got a {axes.name} one")

    def plot(label: str, *arguments: Any, **line_style: Any) -> None:
        """Plot a line, with `label` unless the legend already has it."""
        axes.plot(*arguments, label=None if has_label(axes, label) else label, **line_style)

    _draw_walls(axes, channel)
    feeds = np.unique(pinches[:, 1:], axis=0)
    for y, z in feeds:
        stream, *other_streams = set(streams[(pinches[:, 1:] == (y, z)).all(axis=1)])
        label = "Waveguide"
        colour = "0.55"
        if streams.any() and not other_streams:
            label += f" of stream {stream}"
            colour = get_stream_colour(stream)
        plot(label, [0, channel.d_x], [y, y], z, color=colour, linewidth=2.5)
    plot(
        "Feeds from the base station",
        np.zeros(len(feeds)),
        *feeds.T,
        ">-",
        color="0.3",
        linewidth=0.8,
    )
    plot("Pinch", *pinches.T, "o", color="0.25", markerfacecolor="white", markersize=4.5)
    for stream in np.unique(streams[is_active]):
        active_pinches = pinches[is_active & (streams == stream)]
        plot(
            "Active pinch",
            *active_pinches.T,
            "s",
            color=get_stream_colour(stream),
            markersize=7,
            zorder=3,
        )
    if channel.ue is not None:
        x, y, azimuth = channel.ue
        ue = x, y, channel.ue_height
        spacing = _UE_ARRAY_FRACTION * channel.d_x / channel.n_r
        offsets = spacing * (np.arange(channel.n_r) - (channel.n_r - 1) / 2)
        antennas = ue + np.outer(offsets, [np.cos(azimuth), np.sin(azimuth), 0])
        for pinch, stream in zip(pinches[is_active], streams[is_active], strict=True):
            plot(
                "Line of sight",
                *np.c_[pinch, ue],
                "--",
                color=get_stream_colour(stream),
                linewidth=1,
            )
        axes.plot([x, x], [y, y], [0, channel.ue_height], color=_UE_COLOUR, linewidth=1)
        plot("UE array (enlarged)", *antennas.T, "^-", color=_UE_COLOUR, markersize=5)
    axes.legend(loc="upper center", ncols=3, frameon=False, columnspacing=1, **LEGEND_STYLE)
    return axes


def _draw_walls(axes: Any, channel: Room) -> None:
    """Draw the edges of the room, shade its `ue_area`, and set the limits and the viewpoint."""
    d_x = channel.d_x
    d_y = channel.d_y
    d_z = channel.d_z
    axes.bar3d(0, 0, 0, d_x, d_y, d_z, color="#ffffff00", edgecolor="0.7", linewidth=0.7)
    if channel.ue_area is not None:
        (x0, x1), (y0, y1) = channel.ue_area
        area = Poly3DCollection(
            [[(x0, y0, 0), (x0, y1, 0), (x1, y1, 0), (x1, y0, 0)]],
            facecolor=(_UE_COLOUR, 0.2),
            edgecolor=_UE_COLOUR,
            label="Where the UE may be",
        )
        axes.add_collection3d(area)
    axes.set(xlim=(0, d_x), ylim=(0, d_y), zlim=(0, d_z))
    axes.set(xlabel="$x$ (m)", ylabel="$y$ (m)", zlabel="$z$ (m)")
    axes.locator_params(integer=True, nbins=4)
    for axis in axes.xaxis, axes.yaxis, axes.zaxis:
        axis.pane.set_visible(False)
    drawn_height = max(d_z, 0.4 * max(d_x, d_y))
    axes.set_box_aspect((d_x, d_y, drawn_height))
    axes.view_init(elev=20, azim=-62)
    axes.grid(False)
    axes.computed_zorder = False
