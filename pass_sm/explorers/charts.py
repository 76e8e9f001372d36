"""Builds Plotly figures as plain JSON, small enough to embed hundreds in a page.

Data that `plots` also draws comes from there, as `Series`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from .. import Curve, Room, Scheme
from ..plots.curves import BOUND_STYLE, RING_STYLE, build_ber_series, is_bound
from ..plots.diagrams import build_array_series
from ..plots.style import COLOURS, Series, assign_line_styles, get_line_style
from .curves import Curves

# Plain dicts with Plotly's attribute names. Calling an alias creates or extends such a dict.
Figure = dict[str, Any]
Trace = dict[str, Any]
Axis = dict[str, Any]

SNR_TITLE = "Transmit SNR, E<sub>s</sub>/N<sub>0</sub> (dB)"
GREY = "#888888"
BLACK = "#000000"
REFERENCE_STYLE = dict(linestyle="--", marker="", linewidth=1.2)
_FRAME_ONLY = Axis(showticklabels=False, showline=True, mirror=True, linecolor=GREY)
_COMPLEX_AXIS = Axis(range=[-1.7, 1.7], constrain="domain", dtick=1)
_LOG_AXIS = Axis(type="log", exponentformat="power")
_PIXELS_PER_POINT = 1.3  # Matplotlib's sizes are in points
_SYMBOLS = {"s": "square", "^": "triangle-up", "D": "diamond", r"$\downarrow$": "triangle-down"}
_DASHES = {"--": "dash", ":": "dot"}  # other line styles become solid, so that these stand out


def get_colour(scheme: Scheme) -> str:
    """Return the colour of a scheme's family."""
    return get_line_style(scheme)["color"]


def round_values(values: ArrayLike, digits: int = 4) -> list[float]:
    """Flatten `values`, and round them to `digits` significant digits to shorten the JSON."""
    return [float(f"{value:.{digits}g}") for value in np.ravel(values).tolist()]


def create_axis(title: str, **options: Any) -> Axis:
    """Create an axis with a title and further Plotly attributes."""
    return Axis(title=dict(text=title, standoff=4, font=dict(size=12)), **options)


def create_scatter(x: ArrayLike, y: ArrayLike, name: str = "", **marker: Any) -> Trace:
    """Create a trace of markers. It is in the legend if it has a name."""
    return Trace(
        x=round_values(x),
        y=round_values(y),
        mode="markers",
        marker=marker,
        name=name,
        showlegend=bool(name),
    )


def _convert_series(series: Series) -> Trace:
    """Convert a series with a Matplotlib style to a Plotly trace."""
    name, x, y, style, error_bars, hover_texts = series
    symbol = _SYMBOLS.get(style.get("marker", ""), "circle")
    if style.get("fillstyle") == "none" or style.get("markerfacecolor") == "white":
        symbol += "-open"
    size = round(_PIXELS_PER_POINT * style.get("markersize", 0), 1)
    trace = create_scatter(x, y, name, color=style["color"], symbol=symbol, size=size)
    if style["linestyle"]:
        trace["mode"] = "lines+markers" if style.get("marker") else "lines"
        trace["line"] = dict(
            color=style["color"],
            width=_PIXELS_PER_POINT * style.get("linewidth", 1),
            dash=_DASHES.get(style["linestyle"]),
            shape="hv" if "drawstyle" in style else None,
        )
    if hover_texts:
        trace["text"] = hover_texts
    if error_bars is not None:
        minus, plus = (round_values(abs(limit - y), digits=2) for limit in error_bars)
        trace["error_y"] = dict(array=plus, arrayminus=minus, width=0, thickness=1.3)
    return trace


def create_figure(alt_text: str, traces: list[Trace], size: str = "main", **layout: Any) -> Figure:
    """Create a figure. `size` is a class of explorer.css: "main", "side" or "tile"."""
    return Figure(alt=alt_text, size=size, data=traces, layout=layout)


def plot_lines(alt_text: str, all_series: Iterable[Series], **layout: Any) -> Figure:
    """Create a figure that the user can pin. Its legend lists each name once."""
    traces = []
    hidden_names = {""}
    for series in all_series:
        if len(series.x):
            traces.append(
                Trace(_convert_series(series), showlegend=series.name not in hidden_names)
            )
            hidden_names.add(series.name)
    return Figure(create_figure(alt_text, traces, showlegend=True, **layout), pinnable=True)


def build_reference_series(
    curve: Curve, name: str = "", shift_db: float = 0, **style: Any
) -> Series:
    """Return `curve` as a dashed line with no error bars."""
    style = get_line_style(curve.scheme) | REFERENCE_STYLE | style
    return build_ber_series(name, curve, style, curve.snr_db + shift_db)[0]._replace(bars=None)


def plot_ber(
    curves: Curves,
    sweep: range,
    target_ber: float | None = None,
    references: Iterable[Series] = (),
    min_exponent: int = -6,
    colours: Sequence[str] = (),
) -> Figure:
    """Plot BER against SNR. The axes are fixed, to show shifts, unless they hide a crossing."""
    limits_db: list[float] = [sweep[0], sweep[-1]]
    if target_ber:
        min_exponent = min(min_exponent, math.floor(math.log10(target_ber)) - 1)
        for curve in curves.values():
            limits_db += [curve.snr_db[0], *curve.snr_db[curve.ber < target_ber][:1]]
    styles = assign_line_styles(curve.scheme for curve in curves.values())
    series = []
    annotations = []
    for index, (name, curve) in enumerate(curves.items()):
        style = styles[index] | BOUND_STYLE if is_bound(curve) else styles[index]
        if colours:
            style = dict(style, color=colours[index])
        estimates, limits, imprecise = build_ber_series(name, curve, style, curve.snr_db)
        series.append(estimates)
        # Beyond an estimate below the target, a limit adds nothing, and looks like another curve.
        if not (target_ber and any(estimates.y < target_ber)):
            annotations.append(limits._replace(name=f"{name}: upper limit"))
        annotations.append(imprecise._replace(name="Imprecise"))
    series += [  # the legend omits annotations that are entirely outside the axes
        markers for markers in annotations if any(10.0**min_exponent < ber < 1 for ber in markers.y)
    ]
    target_line = dict(
        type="line",
        xref="paper",
        x0=0,
        x1=1,
        y0=target_ber,
        y1=target_ber,
        line=dict(color=GREY, width=1),
    )
    return plot_lines(
        "Bit error rate against SNR",
        [*series, *references],
        xaxis=create_axis(SNR_TITLE, range=[min(limits_db) - 1, max(limits_db) + 1]),
        yaxis=_create_ber_axis(min_exponent),
        shapes=[target_line] if target_ber else [],
    )


def _create_ber_axis(min_exponent: int = -6) -> Axis:
    decades_per_tick = math.ceil(-min_exponent / 8)
    return create_axis(
        "Bit error rate", range=[min_exponent, 0], dtick=decades_per_tick, **_LOG_AXIS
    )


def plot_bars(title: str, bars: Mapping[str, tuple[float, str]]) -> Figure:
    """Plot bars on a logarithmic axis. `bars` maps each label to a height and a colour."""
    heights, colours = zip(*bars.values(), strict=True)
    trace = Trace(
        type="bar",
        x=list(bars),
        y=round_values(heights, digits=9),
        marker=dict(color=colours),
        texttemplate="%{y:,.0f}",
        textposition="outside",
        cliponaxis=False,
    )
    max_exponent = max(6.5, round(np.log10(max(heights)) + 0.6, 1))  # with space for the labels
    yaxis = create_axis(title, range=[1, max_exponent], dtick=2, **_LOG_AXIS)
    return create_figure(title, [trace], "side", yaxis=yaxis)


def plot_array(scheme: Scheme) -> Figure:
    """Plot the array. paint.js fills the last trace with the bit word's active pinches."""
    marker_size = max(3, min(11, 130 // scheme.n_p, 80 // scheme.n_wg))  # pixels
    symbol = ["square", "diamond"] if "p_re" in scheme.bit_fields else "circle"
    active = create_scatter([], [], color=get_colour(scheme), size=marker_size + 3, symbol=symbol)

    def create_index_axis(title: str, count: int, *limits: float) -> Axis:
        return create_axis(title, range=limits, dtick=max(1, count // 4), showgrid=False)

    figure = create_figure(
        "The pinches that the word activates",
        [*map(_convert_series, build_array_series(scheme, 0.7 * marker_size)), active],
        "side",
        xaxis=create_index_axis("Pinch p", scheme.n_p, -0.7, scheme.n_p - 0.3),
        yaxis=create_index_axis("Waveguide w", scheme.n_wg, scheme.n_wg - 0.5, -0.5),
        hovermode=False,
    )
    return Figure(figure, word="pinches")


def plot_constellation(points: ndarray, highlighted: ndarray, colour: str) -> Figure:
    """Plot a constellation. paint.js fills the last trace with a point of the trace before it."""
    traces = [
        create_scatter(
            highlighted.real, highlighted.imag, color=BLACK, symbol="circle-open", size=9
        ),
        create_scatter(points.real, points.imag, color=GREY, size=4 if len(points) <= 128 else 1.5),
        create_scatter([], [], color=colour, size=11),
    ]
    figure = create_figure(
        "The constellation, and the word's symbol",
        traces,
        "side",
        xaxis=create_axis("Re s", **_COMPLEX_AXIS),
        yaxis=create_axis("Im s", **_COMPLEX_AXIS, scaleanchor="x"),
        hovermode=False,
    )
    return Figure(figure, word="symbol")


def plot_received_samples(antenna: int, samples: ndarray, errors: ndarray) -> Figure:
    """Plot one antenna's complex `samples`, of shape (4 pinches, n), and mark those in `errors`."""
    traces = [
        create_scatter(row.real, row.imag, color=COLOURS[index], size=4.5, opacity=0.85)
        for index, row in zip((0, 1, 2, 7), samples, strict=True)
    ]
    crosses = create_scatter(errors.real, errors.imag, symbol="x-thin-open", color=BLACK, size=6)
    return create_figure(
        f"Samples at antenna {antenna}",
        [crosses, *traces],  # in front, they would hide which clusters overlap
        "tile",
        xaxis=create_axis(f"Antenna {antenna}", **_FRAME_ONLY, **_COMPLEX_AXIS),
        yaxis=Axis(_FRAME_ONLY | _COMPLEX_AXIS, scaleanchor="x"),
        hovermode=False,
    )


def create_position_traces(pinches: ndarray, room: Room, colour: str, label: str) -> list[Trace]:
    """Create the top view of the pinches, with a star for the UE if its position is fixed."""
    traces = [create_scatter(*pinches.T[:2], color=colour, size=5)]
    ue = room.ue
    if ue:
        # The label is on the side of the room's centre, since a wall is the figure's edge.
        position = "bottom center" if ue[1] > room.d_y / 2 else "top center"
        star = create_scatter(*ue[:2], color=colour, symbol="star", size=13, line=dict(width=1))
        traces.append(Trace(star, mode="markers+text", text=label, textposition=position))
    return [Trace(trace, cliponaxis=False) for trace in traces]


def plot_floor_plan(room: Room, traces: list[Trace], title: str = "") -> Figure:
    """Plot a room from above. With a `title`, it is a small tile with no tick labels."""
    walls = Axis(constrain="domain", showline=True, mirror=True)
    if title:
        walls.update(_FRAME_ONLY, showgrid=False)
    return create_figure(
        f"{title or 'The'} pinches, from above",
        traces,
        "tile" if title else "side",
        xaxis=create_axis(title or "x (m)", range=[0, room.d_x], **walls),
        yaxis=create_axis("" if title else "y (m)", range=[0, room.d_y], scaleanchor="x", **walls),
    )


def plot_list_sizes(curves: dict[int, Curve], selected_size: int, exact: Curve) -> Figure:
    """Plot the BER at one SNR against the list size, with a ring on `selected_size`."""
    style = get_line_style(exact.scheme)
    point_series = [
        build_ber_series("List", curve, style, np.array([size])) for size, curve in curves.items()
    ]
    estimates, upper_limits, _ = zip(*point_series, strict=True)
    _, sizes, bers, _, error_bars, _ = zip(*estimates, strict=True)
    exact_name = "Exact ML: upper limit" if exact.upper_limit[0] else "Exact ML"
    exact_style = dict(REFERENCE_STYLE, color=GREY)
    return plot_lines(
        "Bit error rate against the size of the list",
        [
            Series("List", np.hstack(sizes), np.hstack(bers), style, np.hstack(error_bars)),
            Series(exact_name, [min(curves), max(curves)], exact.ber.repeat(2), exact_style),
            *upper_limits,
            Series(
                "This list",
                [selected_size],
                curves[selected_size].ber,
                dict(RING_STYLE, color=BLACK),
            ),
        ],
        xaxis=create_axis("List size", type="log", tickvals=list(curves)),
        yaxis=_create_ber_axis(),
    )
