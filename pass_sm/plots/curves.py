"""Plots of results against SNR or detector cost."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter

from .._utils.validation import check_choice, check_instance, check_real
from ..optimise.design_search import Candidate, Design
from ..results.curve import UNION_BOUND, Curve
from ..results.labels import (
    NOISE_DBM,
    UNITS,
    compute_unit_offset_db,
    format_label,
    format_rate_name,
)
from ..simulation.mutual_information import Information
from ..simulation.study import Study
from .style import (
    LEGEND_STYLE,
    LineStyle,
    Series,
    assign_line_styles,
    choose_colour,
    ensure_axes,
    escape_math,
    has_label,
)

BOUND_STYLE: LineStyle = {"linestyle": ":", "linewidth": 1.4, "marker": ""}
_LIMIT_STYLE: LineStyle = {"marker": r"$\downarrow$", "linestyle": "", "markersize": 9}
RING_STYLE: LineStyle = {"marker": "o", "linestyle": "", "markersize": 11, "fillstyle": "none"}
_BAR_STDERRS = 2  # the half-length of an error bar, in standard errors
_AXIS_LABELS = {
    "snr": "Transmit SNR, $E_s/N_0$ (dB)",
    "dbm": "Transmit power (dBm)",
    "received": "Mean received SNR (dB)",
    "ebn0": "Transmit $E_b/N_0$ (dB)",
}


class _ResultLine(Line2D):
    """A line that refers to the result that it plots, for later calls on the same axes."""

    def __init__(self, series: Series, result: Any, unit: str) -> None:
        super().__init__(series.x, series.y, **series.line_style)
        self.result = result
        self.unit = unit
        self.name = series.name
        self.set_label(_protect_label(series.name))


def _protect_label(text: str) -> str:
    """Prefix a space to a leading underscore, for which Matplotlib would hide the label."""
    return f" {text}" if text.startswith("_") else text


def _get_result_lines(axes: Axes, result_type: type = object) -> list[_ResultLine]:
    return [
        line
        for line in axes.lines
        if isinstance(line, _ResultLine) and isinstance(line.result, result_type)
    ]


def _prepare_axes(ax: Axes | None, unit: str) -> Any:
    """Return `ax` or new axes, with a grid. Reject a `unit` that differs from an earlier call's."""
    check_choice("unit", unit, UNITS)
    axes = ensure_axes(ax)
    for line in _get_result_lines(axes):
        if line.unit != unit:
            raise ValueError(f"unit must be {line.unit!r}, as ax already is, got {unit!r}")
    axes.grid(True, color="0.88", linewidth=0.6)
    return axes


def _draw_series(axes: Any, series: Series, result: object, unit: str) -> None:
    line = axes.add_line(_ResultLine(series, result, unit))
    axes.autoscale(None)  # as `plot` does: rescale any axis whose limits are automatic
    if series.bars is not None:
        axes.vlines(series.x, *series.bars, color=line.get_color(), linewidth=0.9, zorder=1.9)


def _add_legend_key(axes: Axes, label: str, line_style: LineStyle) -> None:
    """Add one entry for a symbol. As a container, it follows all the lines in any legend."""
    if not has_label(axes, label):
        grey_style: Any = dict(line_style, color="0.4")
        artists: Any = Line2D([], [], **grey_style), (), ()
        axes.add_container(ErrorbarContainer(artists, label=label))


def _get_detector(curve: Curve | Information) -> str:
    return getattr(curve, "settings", {}).get("detector", "ml")


def _label_curves(curves: Any, curve_type: type, ax: Axes | None) -> list[tuple[str, Any]]:
    """Validate the argument `curves`, and return (label, curve) pairs.

    A label is a dict's key, or else the scheme, followed by the channel and the detector if those
    vary among `curves` and the curves of the same schemes on `ax`.
    """
    if isinstance(curves, Study):
        curves = curves.curves
    values = curves.values() if isinstance(curves, Mapping) else curves
    values = list(values) if isinstance(values, Iterable) else [values]
    for curve in values or [curves]:
        check_instance(
            "curves", curve, curve_type, f"a {curve_type.__name__}, or a list or dict of them"
        )
    if isinstance(curves, Mapping):
        return [(format_label(key), curve) for key, curve in curves.items()]
    schemes = {curve.scheme for curve in values}
    lines = _get_result_lines(ax, curve_type) if ax else []
    related = values + [line.result for line in lines if line.result.scheme in schemes]
    channels = {curve.channel for curve in related}
    detectors = set(map(_get_detector, related))
    pairs = []
    for curve in values:
        label = format_label(curve.scheme)
        if len(channels) > 1:
            label += f", {curve.channel}"
        if len(detectors) > 1:
            label += f", {_get_detector(curve)}"
        pairs.append((label, curve))
    return pairs


def is_bound(curve: Curve) -> bool:
    """Return whether `curve` is a union bound, and not a simulation."""
    return curve.method[0] == UNION_BOUND


def build_ber_series(name: str, curve: Curve, line_style: LineStyle, x: Any) -> tuple[Series, ...]:
    """Return three series: the estimates, the upper limits, and the unconverged estimates."""
    is_limit = curve.upper_limit
    is_imprecise = ~curve.converged & ~is_limit
    order = np.argsort(x)
    order = order[~is_limit[order]]
    y = curve.ber[order]
    error = _BAR_STDERRS * curve.stderr[order]
    lower_ends = np.maximum(y - error, y / 10)  # at most a decade down the logarithmic axis
    colour = {"color": line_style["color"]}
    return (
        Series(name, x[order], y, line_style, None if is_bound(curve) else (lower_ends, y + error)),
        Series("95 % upper limit", x[is_limit], curve.ber[is_limit], _LIMIT_STYLE | colour),
        Series(
            "Less precise than asked",
            x[is_imprecise],
            curve.ber[is_imprecise],
            RING_STYLE | colour,
        ),
    )


def ber(
    curves: Study | Curve | Iterable[Curve] | Mapping[Any, Curve],
    ax: Axes | None = None,
    *,
    unit: str = "snr",
    noise_dbm: float = NOISE_DBM,
    min_ber: float | None = None,
    parse_math: bool = False,
) -> Axes:
    """Plot BER against SNR, with bars of two standard errors. The keys of a dict are the labels.

    An upper limit is a downward arrow, and an estimate that missed its `rel_error` is ringed.
    A union bound is dotted, in the colour of the simulation of the same scheme and channel if
    the axes have one. The axis names the rate. Where rates or detectors differ, the legend
    names them.

    Args:
        curves: A `Curve`, a `Study`, or a list or dict of curves. In a list, the bounds of
            simulated curves share one entry of the legend. In a dict, each has its own.
        ax: The axes to draw on. None creates a new figure.
        unit: ``"snr"``, ``"dbm"``, ``"received"`` or ``"ebn0"``.
        noise_dbm: The noise power, for ``unit="dbm"``.
        min_ber: The lower limit of the axis. The legend omits symbols that lie below it.
        parse_math: True renders maths between dollar signs in the labels, as Matplotlib does.

    Returns:
        The Matplotlib axes that were drawn on.
    """
    pairs = _label_curves(curves, Curve, ax)
    y_min = 0 if min_ber is None else check_real("min_ber", min_ber, 0, 1, strict=True)
    axes = _prepare_axes(ax, unit)
    pairs.sort(key=lambda pair: is_bound(pair[1]))  # a bound takes its simulation's colour
    line_styles = assign_line_styles(
        [curve.scheme for _, curve in pairs if not is_bound(curve)], axes.lines
    )
    for label, curve in pairs:
        if is_bound(curve):
            colour = _find_simulation_colour(axes, curve)
            line_style = dict(
                BOUND_STYLE,
                color=colour or choose_colour(axes, curve.scheme),
                marker="." if len(curve.snr_db) == 1 else "",
            )
            if not isinstance(curves, Mapping):
                label = "" if colour else f"{label}, bound"
            if not label:
                _add_legend_key(axes, "Union bound", BOUND_STYLE)
        else:
            line_style = line_styles.pop(0)
        x = curve.snr_db + compute_unit_offset_db(unit, curve.scheme, curve.channel, noise_dbm)
        estimates, *annotations = build_ber_series(
            escape_math(label, parse_math), curve, line_style, x
        )
        _draw_series(axes, estimates, curve, unit)
        for markers in annotations:
            if any(markers.y >= y_min):
                axes.plot(markers.x, markers.y, **markers.line_style)
                _add_legend_key(axes, markers.name, markers.line_style)
    axes.set(yscale="log", xlabel=_AXIS_LABELS[unit])
    _label_error_rates(axes)
    if y_min:
        axes.set_ylim(y_min, 1)
    axes.legend(loc="lower left", **LEGEND_STYLE)
    return axes


def _find_simulation_colour(axes: Axes, bound: Curve) -> Any:
    """Return the colour of the last simulation of the link of `bound`, preferring ML, or None."""
    colour = None
    for line in reversed(_get_result_lines(axes, Curve)):
        curve = line.result
        is_same_link = curve.scheme == bound.scheme and curve.channel == bound.channel
        if is_same_link and curve.errors == bound.errors and not is_bound(curve):
            if _get_detector(curve) == "ml":
                return line.get_color()
            colour = colour or line.get_color()
    return colour


def _label_error_rates(axes: Axes) -> None:
    """Name the error rate on the y axis if all curves share it, and otherwise in their labels."""
    lines = _get_result_lines(axes, Curve)
    rate_names = {format_rate_name(line.result.errors) for line in lines}
    if len(rate_names) == 1:
        axes.set_ylabel(escape_math(rate_names.pop()))
        return
    axes.set_ylabel("Error rate")
    for line in lines:
        rate_name = format_rate_name(line.result.errors, short=True)
        is_unchanged = line.get_label() == _protect_label(line.name)
        if is_unchanged and line.name.lower() != rate_name.lower():
            line.set_label(_protect_label(f"{line.name}: {escape_math(rate_name)}"))


def build_information_series(
    name: str, curve: Information, line_style: LineStyle, x: Any
) -> Series:
    """Return the mutual information in ascending order of `x`, with error bars."""
    order = np.argsort(x)
    y = curve.bits[order]
    error = _BAR_STDERRS * curve.stderr[order]
    return Series(name, x[order], y, line_style, bars=(y - error, y + error))


def information(
    curves: Information | Iterable[Information] | Mapping[Any, Information],
    ax: Axes | None = None,
    *,
    unit: str = "snr",
    noise_dbm: float = NOISE_DBM,
    parse_math: bool = False,
) -> Axes:
    """Plot mutual information against SNR, with bars of two standard errors.

    Args:
        curves: A result of `mutual_information`, or a list or dict of them. Keys are labels.
        ax: The axes to draw on. None creates a new figure.
        unit: ``"snr"``, ``"dbm"``, ``"received"`` or ``"ebn0"``.
        noise_dbm: The noise power, for ``unit="dbm"``.
        parse_math: As for `ber`.

    Returns:
        The Matplotlib axes that were drawn on.
    """
    pairs = _label_curves(curves, Information, ax)
    axes = _prepare_axes(ax, unit)
    line_styles = assign_line_styles([curve.scheme for _, curve in pairs], axes.lines)
    for (label, curve), line_style in zip(pairs, line_styles, strict=True):
        x = curve.snr_db + compute_unit_offset_db(unit, curve.scheme, curve.channel, noise_dbm)
        series = build_information_series(escape_math(label, parse_math), curve, line_style, x)
        _draw_series(axes, series, curve, unit)
    axes.set(xlabel=_AXIS_LABELS[unit], ylabel="Mutual information (bits per channel use)")
    axes.legend(loc="lower right", **LEGEND_STYLE)
    return axes


def build_design_series(
    result: Design, lines: Any = (), unit: str = "snr", noise_dbm: float = NOISE_DBM
) -> Iterator[Series]:
    """Yield a series for each family, the Pareto front and each baseline.

    The styles differ from those of `lines`, which is read again before each baseline.
    """

    def build_series(name: str, candidates: Sequence[Candidate], **line_style: Any) -> Series:
        x = [candidate.operations for candidate in candidates]
        y = np.array(
            [
                candidate.snr_db.value
                + compute_unit_offset_db(unit, candidate.scheme, result.channel, noise_dbm)
                for candidate in candidates
            ]
        )
        error = _BAR_STDERRS * np.array([candidate.snr_db.stderr for candidate in candidates])
        bars = (y - error, y + error) if line_style["linestyle"] else None
        hover_texts = [format_label(candidate.scheme) for candidate in candidates]
        return Series(name, x, y, line_style, bars, hover_texts)

    *family_styles, front_style = assign_line_styles(["2D-SM", "2D-GSM", "2D-QSM", "QAM"], lines)
    for family, line_style in zip(("SM", "GSM", "QSM"), family_styles, strict=True):
        members = [item for item in result.candidates if type(item.scheme).__name__ == family]
        line_style.update(linestyle="", markersize=6, zorder=2)
        if family == "GSM":  # which has many more candidates
            line_style.update(markersize=3, zorder=1.8)
        if members:
            yield build_series(family, members, **line_style)
    line_style = dict(RING_STYLE, color=front_style["color"], linestyle="-", drawstyle="steps-post")
    line_style.update(markersize=14, zorder=3)  # it encloses a baseline at the same point
    yield build_series("Pareto front", result.front, **line_style)
    if unit != "received":  # a baseline's path loss differs from that of `result.channel`
        for name, baseline in result.baselines.items():
            line_style = dict(
                assign_line_styles(["Codebook"], lines)[0], linestyle="", markersize=8
            )
            yield build_series(f"Baseline: {name}", [baseline], **line_style)


def design(
    result: Design, ax: Axes | None = None, *, unit: str = "snr", noise_dbm: float = NOISE_DBM
) -> Axes:
    """Plot every candidate of a design search, its Pareto front in transmit SNR, and any baselines.

    The baselines have their own layouts, and are omitted for ``unit="received"``.

    Args:
        result: The result of `design`.
        ax: The axes to draw on. None creates a new figure.
        unit: ``"snr"``, ``"dbm"``, ``"received"`` or ``"ebn0"``.
        noise_dbm: The noise power, for ``unit="dbm"``.

    Returns:
        The Matplotlib axes that were drawn on.
    """
    check_instance("result", result, Design, "what design() returns")
    axes = _prepare_axes(ax, unit)
    earlier_channels = {line.result.channel for line in _get_result_lines(axes)}
    suffix = f", {result.eta} bits at {result.ber:g}" if earlier_channels else ""
    if earlier_channels - {result.channel}:
        suffix += f", {result.channel!r}"
    for series in build_design_series(result, axes.lines, unit, noise_dbm):
        _draw_series(axes, series._replace(name=series.name + suffix), result, unit)
    y_label = _AXIS_LABELS[unit].replace(", $E_s/N_0$", "")
    if not earlier_channels:
        y_label = y_label.replace(" (", f" for BER {result.ber:g} (")
    axes.set(xscale="log", xlabel="Real operations of exact ML", ylabel=y_label)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(LogFormatter())  # "3 × 10²" and its neighbours would overlap
    axes.legend(**LEGEND_STYLE)
    return axes
