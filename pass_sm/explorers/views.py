"""The explorers' panels. Each ``show_`` function maps slider values to a view.

The first sentence of a view's text states the main result, and paint.js renders it in bold.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import inf
from typing import Any

import numpy as np
import scipy

from .. import (
    GSM,
    QSM,
    SM,
    Channel,
    Curve,
    Estimate,
    Information,
    Room,
    Scheme,
    Streams,
    complexity,
    count_operations,
    design,
    detect,
    feasible_schemes,
    mutual_information,
    place_pinches,
)
from ..formatting import (
    find_crossing,
    format_change,
    format_comparison,
    format_count,
    format_db,
    format_name,
    format_point,
    format_rate,
    is_known,
)
from ..plots.curves import build_design_series, build_information_series
from ..plots.diagrams import get_stream_colour
from ..plots.style import Series, assign_line_styles, get_line_style
from ..results.curve import MONTE_CARLO
from . import charts
from .charts import GREY, Figure, create_axis, create_scatter, get_colour, plot_bars, plot_ber
from .curves import (
    IMPORT_STATEMENT,
    NINE_BIT_SCHEMES,
    PAPER_ROOM_SIZE,
    REL_ERROR,
    Arguments,
    Curves,
    build_ber_code,
    build_plot_code,
    call_quietly,
    check_workload,
    compute_cached,
    count_antennas,
    current_executor,
    find_best_gsm,
    format_call,
    format_curve_call,
    format_dict,
    format_expression,
    get_ranking_ber,
    has_error_floor,
    refine_crossing,
    replace_arguments,
    show_code_if_too_slow,
    simulate_curve,
    simulate_to_target,
    simulate_with_bound,
    with_perfect_csi,
)
from .explorer import View

SnrFinder = Callable[[Curve, float], Estimate]  # returns the SNR at which a curve reaches a BER

_MAX_STDERR_DB = 1.5  # above this, the adjacent SNR points are more informative than a crossing
_FIELD_LABELS = {"p_re": "Re pinch", "p_im": "Im pinch"}
_DEFAULT_SPACING = Arguments(pinch_spacing=None, waveguide_spacing=None)


# Text and views that several panels share


def format_required_snr(curve: Curve, ber: float, find_snr: SnrFinder = find_crossing) -> str:
    """Format the SNR that is required for `ber`, or the points that bracket an imprecise one."""
    snr_db = find_snr(curve, ber)
    if snr_db.stderr <= _MAX_STDERR_DB:
        return format_db(snr_db)
    margin = np.where(curve.upper_limit, 0, 2 * curve.stderr)
    too_low = curve.snr_db[~curve.upper_limit & (curve.ber - margin > ber)]
    sufficient = curve.snr_db[curve.ber + margin < ber]
    limits = []
    if too_low.size:
        limits.append(f"over {too_low[-1]:g}")
    if sufficient.size:
        limits.append(f"under {sufficient[0]:g}")
    return f"{' and '.join(limits)} dB" if limits else "an unknown SNR"


def _describe_required_snrs(curves: Curves, ber: float, find_snr: SnrFinder = find_crossing) -> str:
    clauses = "; ".join(
        f"{name} needs {format_required_snr(curve, ber, find_snr)}"
        for name, curve in curves.items()
    )
    return f"For BER {format_rate(ber)}, {clauses}."


def _compare_required_snrs(
    curves: Curves, names: Iterable[str], ber: float, find_snr: SnrFinder = find_crossing
) -> str:
    """Compare the two curves in `names`, if both SNRs are precise, and state every required SNR."""
    name_a, name_b = names
    snr_a, snr_b = (find_snr(curves[name], ber) for name in names)
    text = _describe_required_snrs(curves, ber, find_snr)
    if max(snr_a.stderr, snr_b.stderr) > _MAX_STDERR_DB:
        return text
    return f"{format_comparison(name_a, snr_a, name_b, snr_b)}. {text}"


def _describe_changes(reference_name: str, changes: dict[str, str]) -> str:
    """Describe each scheme's change in required SNR, and group the schemes with equal changes."""
    groups: dict[str, list[str]] = {}
    for name, change in changes.items():
        groups.setdefault(change, []).append(name)
    clauses = "; ".join(
        f"{change} for {' and '.join(names) if len(names) < 3 else 'all three'}"
        for change, names in groups.items()
    )
    return f"Against {reference_name} (dashed), this {clauses}."


def _describe_last_points(curves: Curves) -> str:
    clauses = "; ".join(
        f"{name} has BER {format_point(curve)} at {curve.snr_db[-1]:g} dB"
        for name, curve in curves.items()
    )
    return f"{clauses}."


def _select_schemes(scheme: Scheme) -> Mapping[str, Scheme]:
    """Return the three nine-bit schemes if `scheme` is one of them, and otherwise only `scheme`."""
    is_paper_scheme = scheme in NINE_BIT_SCHEMES.values()
    return NINE_BIT_SCHEMES if is_paper_scheme else {format_name(scheme): scheme}


def _create_ber_view(
    text: str, curves: Curves, sweep: range, ber: float, *other_figures: Figure
) -> View:
    figures = [plot_ber(curves, sweep, ber), *other_figures]
    return View(text=text, figures=figures, code=build_ber_code(curves))


# Schemes


def show_mapping(
    scheme: SM | GSM | QSM, channel: Channel, constellation: str | None = None
) -> View:
    """Show how a bit word maps to pinches and a symbol. paint.js holds the word."""
    fields = [
        [_FIELD_LABELS.get(name, name), width] for name, width in scheme.bit_fields.items() if width
    ]
    n_r = count_antennas(scheme, channel)
    widths = " + ".join(f"{width} {label}" for label, width in fields)
    text = (
        f"{format_name(scheme)}: η = {format_count(scheme.eta, 'bit')}, {widths}. Detection: "
        f"{complexity(scheme, n_r, 'paper').total:,} operations by the paper's count, "
        f"{complexity(scheme, n_r, 'ml').total:,} by exact ML. Click a bit to flip it."
    )
    points = scheme.points
    highlighted = points[:0]
    if constellation:  # the explorer compares constellations
        amplitudes = np.minimum(abs(points.real), abs(points.imag))
        highlighted = points[np.isclose(amplitudes, amplitudes.min())]
        text = f"The weakest branch has amplitude {amplitudes.min():.2f} (ringed). {text}"
    sizes = {name: getattr(scheme, name, None) for name in ("n_wg", "n_p", "a_wg", "a_p")}
    return View(
        text=text,
        mapping=dict(fields=fields, **sizes),
        figures=[
            charts.plot_array(scheme),
            charts.plot_constellation(points, highlighted, get_colour(scheme)),
        ],
        code=[IMPORT_STATEMENT, f"x = {format_expression(scheme)}.modulate([WORD])"],
    )


def show_scheme_ber(
    scheme: Scheme,
    channel: Channel,
    sweep: range,
    ber: float,
    rel_error: float,
    bound: bool = False,
) -> View:
    """Show the BER of one scheme, and its union bound if `bound` is set."""
    if bound:
        curves = simulate_with_bound(scheme, channel, sweep, ber, rel_error=rel_error)
    else:
        curves = {scheme.name: simulate_to_target(scheme, channel, sweep, ber, rel_error=rel_error)}
    curve = curves[scheme.name]
    text = f"BER {format_rate(ber)} needs {format_required_snr(curve, ber)}."
    if bound:
        text += f" Union bound: {format_required_snr(curves['Union bound'], ber)}."
    view = _create_ber_view(text, curves, sweep, ber)
    snr_db = find_crossing(curve, ber)
    if snr_db.stderr <= _MAX_STDERR_DB:  # paint.js compares it with that of a pinned curve
        view["needs"] = charts.round_values([snr_db.value, snr_db.stderr])
    return view


def _simulate_families(sm: SM, channel: Channel, sweep: range, ber: float) -> tuple[Curves, str]:
    """Return a curve for each family with the array and rate of `sm`, and a note on the choice."""
    schemes: list[Scheme] = [sm]
    note = ""
    gsm = find_best_gsm(sm, channel, sweep, ber)
    if gsm:
        schemes.append(gsm)
        note += f" Of the GSMs on this array, {format_name(gsm)} erred least in a short search."
    if sm.n_wg == 1:
        note += " QSM needs two waveguides."
    elif QSM(sm.n_wg, sm.n_p, 4).eta <= sm.eta:
        schemes.append(QSM(sm.n_wg, sm.n_p, 2 * sm.m // sm.n_p))
    else:
        note += f" QSM on this array starts at η = {QSM(sm.n_wg, sm.n_p, 4).eta}."
    curves = {
        scheme.name.replace("SSK", "SM"): simulate_to_target(scheme, channel, sweep, ber)
        for scheme in schemes
    }
    return curves, note


def show_intro(scheme: SM, channel: Channel, sweep: range, ber: float) -> View:
    """Compare the families with QAM from a single pinch, at equal rate."""
    curves, note = _simulate_families(scheme, channel, sweep, ber)
    try:
        qam_curve = simulate_to_target(SM(1, 1, 2**scheme.eta), channel, sweep, ber)
        curves = {"Plain QAM": qam_curve} | curves
    except ValueError:
        note += " Your channel has no place for a lone pinch."
    return _create_ber_view(_describe_required_snrs(curves, ber) + note, curves, sweep, ber)


def show_equal_rate(scheme: SM, channel: Channel, sweep: range, ber: float) -> View:
    """Compare the BER and the detection cost of the families, at equal rate."""
    families, note = _simulate_families(scheme, channel, sweep, ber)
    if len(families) > 1:
        text = _compare_required_snrs(families, list(families)[-2:], ber, refine_crossing) + note
    else:
        text = _describe_required_snrs(families, ber, refine_crossing) + note
    n_r = count_antennas(scheme, channel)
    bars = {
        name: (complexity(curve.scheme, n_r, "ml").total, get_colour(curve.scheme))
        for name, curve in families.items()
    }
    curves = {format_name(curve.scheme): curve for curve in families.values()}
    return _create_ber_view(text, curves, sweep, ber, plot_bars("ML operations", bars))


def show_designs(channel: Channel, eta: int, max_n_wg: int, max_n_p: int, ber: float) -> View:
    """Show the result of a design search and its Pareto front."""
    arguments = eta, max_n_wg, max_n_p, get_ranking_ber(channel, ber), channel
    code = f"found = {format_call(design, *arguments, rel_error=REL_ERROR)}", "print(found)"
    with show_code_if_too_slow(*code):
        check_workload(feasible_schemes(eta, max_n_wg, max_n_p), channel, curves_per_scheme=0.5)
        result = call_quietly(
            design, *arguments, rel_error=REL_ERROR, executor=current_executor.get()
        )
    successful = tuple(candidate for candidate in result.candidates if is_known(candidate.snr_db))
    text = (
        f"{len(result.candidates)} feasible, measured roughly. {len(successful)} reach the target."
    )
    if len(result.front) == 1:
        name = format_name(result.front[0].scheme)
        text = f"None clearly needs less power than the cheapest, {name}. {text}"
    elif result.front:
        cheapest, *_, best = result.front
        text = (
            f"{format_name(best.scheme)} needs {format_db(cheapest.snr_db - best.snr_db)} less "
            f"than the cheapest, for {best.operations / cheapest.operations:.3g} times the work. "
            f"{text}"
        )
    figure = charts.plot_lines(
        "Required SNR against operations",
        build_design_series(replace(result, candidates=successful)),
        xaxis=create_axis(
            "Real operations of exact ML", type="log", dtick="D2", minorloglabels="complete"
        ),
        yaxis=create_axis(f"SNR for BER {format_rate(result.ber)} (dB)"),
    )
    return View(text=text, figures=[figure], code=build_plot_code(*code, "plots.design(found)"))


# The room


def _place_ue(room: Room, x: float, y: float) -> Room:
    """Fix the UE at (`x`, `y`) in the paper's room, scaled to the size of `room`."""
    orientation = room.ue[2] if room.ue else 0.5
    ue = x * room.d_x / PAPER_ROOM_SIZE, y * room.d_y / PAPER_ROOM_SIZE, orientation
    return replace(room, ue=ue, ue_area=None)


def _plot_room(room: Room, scheme: Scheme, title: str = "", colour: str = "") -> Figure:
    """Plot the floor plan. Pinches that follow a random UE are at their default positions."""
    if not room.ue:
        room = replace_arguments(room, follow=False)
    traces = charts.create_position_traces(
        room.pinch_positions(scheme), room, colour or get_colour(scheme), "" if title else "UE"
    )
    return charts.plot_floor_plan(room, traces, title)


def show_room_gains(scheme: Scheme, channel: Room, x: float, y: float) -> View:
    """Show the floor plan, and the gain from each pinch to antenna 0."""
    room = _place_ue(channel, x, y)
    mean, variance = replace(room, blockage=0).moments(scheme)
    mean_gains_db = 10 * np.log10(abs(mean[0]) ** 2 + variance[0])
    sample_gains_db = 20 * np.log10(abs(room.sample(scheme, 1)[0, 0]).clip(min=1e-15))
    columns = range(scheme.n_t)
    centre_db = 5 * round(channel.mean_gain_db(scheme) / 5)
    figure = charts.create_figure(
        "The gain of each pinch",
        [
            dict(create_scatter(columns, mean_gains_db, color=GREY), mode="lines"),
            create_scatter(columns, sample_gains_db, color=get_colour(scheme), size=5),
        ],
        "side",
        xaxis=create_axis("Column of H"),
        yaxis=create_axis("Gain (dB)", range=[centre_db - 30, centre_db + 20]),
    )
    return View(
        text=f"The strongest pinch is {np.ptp(mean_gains_db):.1f} dB above the weakest. The line "
        "is each one's mean gain at antenna 0, and the dots are one draw. "
        f"Overall, the path loss is {-room.mean_gain_db(scheme):.1f} dB.",
        figures=[_plot_room(room, scheme), figure],
        code=[
            IMPORT_STATEMENT,
            f"h = {format_expression(room)}.sample({format_expression(scheme)}, 1)",
        ],
    )


def _compare_with_random_ue(
    scheme: Scheme, room: Room, fixed_room: Room, sweep: range, ber: float
) -> View:
    curves = {
        "UE here": simulate_to_target(scheme, fixed_room, sweep, ber),
        "UE anywhere": simulate_to_target(scheme, replace(room, ue=None), sweep, ber),
    }
    # With no scattering, a fixed UE's curve can be too steep to interpolate.
    is_precise = find_crossing(curves["UE here"], ber).stderr <= _MAX_STDERR_DB
    find_snr: SnrFinder = find_crossing if is_precise else refine_crossing
    text = _compare_required_snrs(curves, curves, ber, find_snr)
    figure = plot_ber(curves, sweep, ber, colours=(get_colour(scheme), GREY))
    return View(text=text, figures=[figure], code=build_ber_code(curves))


def show_room_ber(
    scheme: Scheme, channel: Room, sweep: range, ber: float, x: float, y: float
) -> View:
    """Compare the BER of a UE at (`x`, `y`) with that of a random UE."""
    return _compare_with_random_ue(scheme, channel, _place_ue(channel, x, y), sweep, ber)


@lru_cache(maxsize=8)
def _find_poses(scheme: Scheme, room: Room) -> dict[str, Any]:
    """Return the UE poses with the median and the smallest minimum distance between codewords."""
    pose_limits = [room.d_x, room.d_y, 2 * np.pi]
    rows, columns = np.triu_indices(2**scheme.eta, 1)
    differences = (scheme.codebook[rows] - scheme.codebook[columns]).T

    def compute_min_distance(pose: Any) -> float:
        h, _ = replace(room, ue=pose).moments(scheme)
        return np.linalg.norm(h @ differences, axis=0).min()

    poses = sorted(
        np.random.default_rng(0).random((300, 3)) * pose_limits, key=compute_min_distance
    )
    bounds = [(0, limit) for limit in pose_limits]
    local_minima = (
        scipy.optimize.minimize(compute_min_distance, pose, method="Nelder-Mead", bounds=bounds).x
        for pose in poses[:5]
    )
    return dict(typical=poses[len(poses) // 2], unlucky=min(local_minima, key=compute_min_distance))


def _place_ue_at_spot(scheme: Scheme, room: Room, spot: str) -> Room:
    line_of_sight_room = replace(room, k_db=inf, blockage=0, ue=None, ue_area=None)
    pose = _find_poses(scheme, line_of_sight_room)[spot]
    rounded_pose = np.floor(pose * 1e4) / 1e4  # rounding down keeps it inside the room
    return replace(room, ue=tuple(rounded_pose), ue_area=None)


# "Copy Python" includes the source of this function.
def receive(scheme: Any, h: Any, snr_db: float, n: int) -> tuple[Any, Any]:
    """`n` evenly spread words, and what arrives through one matrix or through one each."""
    sent = np.arange(n) * 2**scheme.eta // n
    noise = np.random.default_rng(99).normal(size=(n, h.shape[1], 2)) @ [1, 1j] / 2**0.5
    signal = (h @ scheme.modulate(scheme.bits(sent))[..., None])[..., 0]
    return sent, signal + 10 ** (-snr_db / 20) * noise


_RECEIVE_SOURCE = inspect.getsource(receive)


def _transmit_words(
    scheme: Scheme,
    channel: Channel,
    snr_db: float,
    word_count: int,
    matrix_count: int,
    seed: int = 0,
) -> tuple[Any, ...]:
    """Return the transmitted word indices, y, H, and the code that reproduces them."""
    h = channel.sample(scheme, matrix_count, seed)
    subscript = ""
    if isinstance(h, tuple):  # (h, h_known) from a custom channel
        h = h[0]
        subscript = "[0]"
    code = [
        "from typing import Any",
        "import numpy as np",
        IMPORT_STATEMENT,
        _RECEIVE_SOURCE,
        f"scheme = {format_expression(scheme)}",
        f"h = {format_expression(channel)}.sample(scheme, {matrix_count}, {seed}){subscript}",
        f"sent, y = receive(scheme, h, {snr_db}, {word_count})",
    ]
    return *receive(scheme, h, snr_db, word_count), h, code


def show_received_samples(scheme: SM, channel: Room, spot: str, snr_db: float, draw: int) -> View:
    """Show the samples at up to four antennas for one channel matrix, and mark the errors."""
    room = _place_ue_at_spot(scheme, channel, spot)
    sent, y, h, code = _transmit_words(
        scheme, room, snr_db, word_count=160, matrix_count=1, seed=draw
    )
    is_error = detect(scheme, y, h) != sent
    line_of_sight, _ = replace(room, k_db=inf, blockage=0).moments(scheme)
    scaled_samples = 1.2 * y.T[:4] / abs(line_of_sight).max()  # to fit the fixed axes
    figures = [
        charts.plot_received_samples(antenna, samples.reshape(scheme.n_t, -1), samples[is_error])
        for antenna, samples in enumerate(scaled_samples.round(2))
    ]
    return View(
        text=f"{is_error.sum()} of these {len(sent)} words {'is' if is_error.sum() == 1 else 'are'}"
        " detected wrongly (crosses). 4-QAM from 4 pinches, a colour each.",
        figures=figures,
        code=[*code, "decided = ps.detect(scheme, y, h)"],
    )


def show_received_ber(scheme: SM, channel: Room, sweep: range, ber: float, spot: str) -> View:
    """Compare the BER of a UE at the pose `spot` with that of a random UE."""
    fixed_room = _place_ue_at_spot(scheme, channel, spot)
    return _compare_with_random_ue(scheme, channel, fixed_room, sweep, ber)


def _compare_channels(
    schemes: Mapping[str, Scheme],
    channel: Channel,
    reference: Channel,
    reference_name: str,
    sweep: range,
    ber: float,
) -> View:
    """Compare the BER of `schemes` in `channel` with their BER in `reference`."""
    curves = {}
    reference_curves = {}
    for name, scheme in schemes.items():
        curves[name] = simulate_to_target(scheme, channel, sweep, ber)
        reference_curves[name] = simulate_to_target(scheme, reference, sweep, ber)
    if any(map(has_error_floor, curves.values())):
        text = (
            f"An error floor: more power no longer helps. {_describe_last_points(curves)} "
            f"Dashed: {reference_name}."
        )
    else:
        changes = {
            name: format_change(refine_crossing(reference, ber), refine_crossing(curves[name], ber))
            for name, reference in reference_curves.items()
        }
        text = (
            f"{_describe_changes(reference_name, changes)} "
            f"{_describe_required_snrs(curves, ber, refine_crossing)}"
        )
    references = map(charts.build_reference_series, reference_curves.values())
    figure = plot_ber(curves, sweep, ber, references)
    curves |= {f"{name}, {reference_name}": curve for name, curve in reference_curves.items()}
    return View(text=text, figures=[figure], code=build_ber_code(curves))


def show_placement(scheme: Scheme, channel: Room, sweep: range, ber: float) -> View:
    """Compare the spacings of `channel` with the default, uniform ones."""
    reference = replace_arguments(channel, **_DEFAULT_SPACING)
    view = _compare_channels(
        _select_schemes(scheme), channel, reference, "the even spread", sweep, ber
    )
    view["figures"].append(_plot_room(channel, scheme))
    return view


def show_impairments(scheme: Scheme, channel: Channel, sweep: range, ber: float) -> View:
    """Compare `channel` with one that has no waveguide loss, blockage or estimation error."""
    reference = replace_arguments(with_perfect_csi(channel), waveguide_loss=0, blockage=0)
    return _compare_channels(
        _select_schemes(scheme), channel, reference, "the ideal link", sweep, ber
    )


@lru_cache(maxsize=64)
def _optimize_pinches(scheme: Scheme, room: Room) -> Room:
    pinches = call_quietly(place_pinches, scheme, with_perfect_csi(room)).pinches
    return replace(replace_arguments(room, **_DEFAULT_SPACING), pinches=pinches)


def _create_layouts(scheme: Scheme, room: Room, x: float, y: float, gap: float) -> dict[str, Room]:
    fixed = replace(_place_ue(room, x, y), follow=False)
    spacing = gap * room.d_x / PAPER_ROOM_SIZE
    return dict(
        Fixed=fixed,
        Following=replace(fixed, pinches=None, follow=True, pinch_spacing=spacing),
        Placed=_optimize_pinches(scheme, fixed),
    )


def show_layouts(scheme: Scheme, channel: Room, x: float, y: float, gap: float) -> View:
    """Show the floor plans with fixed, following and optimized pinches."""
    rooms = _create_layouts(scheme, channel, x, y, gap)
    styles = assign_line_styles([scheme] * len(rooms))
    return View(
        text="The pinches from above. The star is the UE, and the scheme is "
        f"{format_name(scheme)}.",
        figures=[
            _plot_room(rooms[name], scheme, name, style["color"])
            for name, style in zip(rooms, styles, strict=True)
        ],
        code=[],
    )


def show_layouts_ber(
    scheme: Scheme, channel: Room, sweep: range, ber: float, x: float, y: float, gap: float
) -> View:
    """Compare the BER with fixed, following and optimized pinches."""
    rooms = _create_layouts(scheme, channel, x, y, gap)
    curves = {name: simulate_to_target(scheme, room, sweep, ber) for name, room in rooms.items()}
    text = _compare_required_snrs(curves, ["Following", "Fixed"], ber, refine_crossing)
    view = _create_ber_view(text, curves, sweep, ber)
    # The optimized positions are not in the user's channel, so the code repeats the optimization.
    curve_call = format_curve_call(curves["Placed"])
    placement_call = format_call(place_pinches, scheme, with_perfect_csi(rooms["Fixed"]))
    full_call = curve_call.replace("channel.pinches", f"{placement_call}.pinches")
    return View(view, code=[line.replace(curve_call, full_call) for line in view["code"]])


# Detectors


def show_detectors(scheme: QSM, channel: Channel, sweep: range, ber: float) -> View:
    """Compare exact ML detection with the decoupled search."""
    exact = simulate_to_target(scheme, channel, sweep, ber)
    snr_db = range(sweep.start, max(sweep.stop, int(exact.snr_db[-1]) + 1), 2 * sweep.step)
    decoupled = simulate_curve(scheme, channel, snr_db, detector="decoupled")
    n_r = count_antennas(scheme, channel)
    detectors = {"Paper's": "paper", "Structured": "ml", "Exhaustive": "exhaustive"}
    bars = {
        label: (complexity(scheme, n_r, name).total, get_colour(scheme))
        for label, name in detectors.items()
    }
    text = (
        f"The decoupled search is at BER {format_point(decoupled)} at {snr_db[-1]} dB. "
        f"Exact ML needs {format_required_snr(exact, ber)} for BER {format_rate(ber)}, "
        f"with {format_name(scheme)}."
    )
    curves = {"Exact ML": exact, "Decoupled": decoupled}
    return _create_ber_view(text, curves, sweep, ber, plot_bars("Operations", bars))


def _describe_error_growth(after: Curve, before: Curve) -> str:
    """Describe the ratio of the BERs of two single-point curves."""
    if after.upper_limit[0]:
        return "no error is seen"
    ratio = after.ber[0] / before.ber[0]
    rel_error = math.hypot(*(curve.stderr[0] / curve.ber[0] for curve in (after, before)))
    lower_limit = ratio * math.exp(-2 * rel_error)
    if lower_limit <= 1:
        return "the errors do not clearly grow"
    qualifier, factor = ("over", lower_limit) if rel_error > 0.35 else ("about", ratio)
    return f"the errors grow {qualifier} {float(f'{factor:.2g}'):g} times"


_MAX_LIST_SYMBOLS = 30_000  # on every channel, since a view has up to nine points
_LIST_PLOT_CODE = """for size, curve in lists.items():
    plt.loglog(size, curve.ber, "C0v" if curve.upper_limit[0] else "C0o")
plt.axhline(exact.ber[0], ls="--", c="grey")"""


def show_list_detection(scheme: QSM, channel: Channel, list_size: int, snr_db: int) -> View:
    """Show the BER and the cost of the list detector against its list size."""
    simulate_point = partial(simulate_curve, scheme, channel, (snr_db,))
    exact = simulate_point(method=MONTE_CARLO, rel_error=0.05, max_symbols=_MAX_LIST_SYMBOLS)
    # All detectors get the same symbols. Otherwise, a list could beat ML by chance.
    symbol_count = int(exact.symbols[0])
    curves = {
        size: simulate_point(
            list_size=size, detector="list", rel_error=None, max_symbols=symbol_count
        )
        for size in sorted({2, 4, 8, 16, 32, 64, list_size, 2 * list_size})
    }
    _, y, h, code = _transmit_words(scheme, channel, snr_db, word_count=500, matrix_count=500)
    operations, doubled_operations = (
        count_operations(scheme, y, h, "list", list_size=size).total
        for size in (list_size, 2 * list_size)
    )
    mean_operations = operations.mean()
    n_r = count_antennas(scheme, channel)
    bars = {
        "Paper's": (complexity(scheme, n_r).total, GREY),
        "This list": (mean_operations, get_colour(scheme)),
        "Exact list": (count_operations(scheme, y, h).total.mean(), GREY),
        "Structured": (complexity(scheme, n_r, "ml").total, GREY),
    }
    saving = 1 - mean_operations / doubled_operations.mean()
    return View(
        text=f"Halving the list to {list_size} saves {saving:.0%} of the operations, and "
        f"{_describe_error_growth(curves[list_size], curves[2 * list_size])}. "
        f"{format_name(scheme)}: BER {format_point(curves[list_size])}, at {mean_operations:,.0f} "
        f"± {operations.std() / len(operations) ** 0.5:.0f} operations a symbol. "
        f"On the same {symbol_count:,} symbols, exact ML gives {format_point(exact)}.",
        figures=[charts.plot_list_sizes(curves, list_size, exact), plot_bars("Operations", bars)],
        code=build_plot_code(
            *code,
            f'work = ps.count_operations(scheme, y, h, "list", {list_size=})',
            format_dict("lists", {size: format_curve_call(curves[size]) for size in curves}),
            f"exact = {format_curve_call(exact)}",
            _LIST_PLOT_CODE,
        ),
    )


# The union bound, importance sampling and mutual information


def _describe_tightness(simulation: Curve, bound: Curve, *, factor: float = 1.5) -> str:
    """State the BER below which `bound` stays within `factor` of `simulation`."""
    is_reliable = ~simulation.upper_limit & ~bound.upper_limit & (simulation.ber > 1e-7)
    ber = simulation.ber[is_reliable]
    loose_indices = np.flatnonzero(abs(np.log(bound.ber[is_reliable] / ber)) > math.log(factor))
    tight_ber = ber[loose_indices.max(initial=-1) + 1 :]
    if not tight_ber.size:
        return f"The bound does not stay within a factor of {factor} of the simulation."
    return (
        f"From BER {format_rate(tight_ber[0], 1)} down, the bound is within a factor of {factor}."
    )


def show_bound(scheme: Scheme, channel: Channel, sweep: range, ber: float, n_gc: int) -> View:
    """Compare a simulation with its union bound for `n_gc` quadrature nodes."""
    curves = simulate_with_bound(
        scheme, channel, sweep, ber, n_gc, rel_error=0.07, max_symbols=100_000
    )
    text = (
        f"{_describe_tightness(*curves.values())} "
        f"{_describe_required_snrs(curves, ber)} The scheme is {format_name(scheme)}."
    )
    return _create_ber_view(text, curves, sweep, ber)


def show_rare_errors(
    scheme: Scheme, channel: Channel, sweep: range, symbols: int, seed: int = 0
) -> View:
    """Compare importance sampling with Monte Carlo, at an equal number of symbols."""
    curves = {
        label: simulate_curve(
            scheme,
            channel,
            sweep[::2],
            method=method,
            rel_error=None,
            max_symbols=symbols,
            seed=seed,
            min_ber=None,
        )
        for label, method in (("Importance sampling", "importance"), ("Monte Carlo", MONTE_CARLO))
    }
    sampled, counted = map(format_point, curves.values())
    return View(
        text=f"At {sweep[-1]} dB, importance sampling gives {sampled}, and Monte Carlo gives "
        f"{counted}. Each has {symbols:,} symbols a point.",
        figures=[plot_ber(curves, sweep, min_exponent=-14)],
        code=build_ber_code(curves),
    )


def _interpolate_snr(curve: Information, bits: float) -> Estimate:
    """Return the SNR at which the mutual information exceeds `bits`, by linear interpolation."""
    index = int(np.argmax(curve.bits > bits))
    if index == 0:
        return Estimate(inf, inf)
    slope = (np.diff(curve.bits) / np.diff(curve.snr_db))[index - 1]
    snr_db = curve.snr_db[index] - (curve.bits[index] - bits) / slope
    return Estimate(snr_db, curve.stderr[index - 1 : index + 1].mean() / slope)


_TARGET_CODE_RATE = 2 / 3
_INFORMATION_SYMBOLS = 1000


def show_information(
    scheme: Scheme, channel: Channel, sweep: range, k_db: float | None = None
) -> View:
    """Show the mutual information. If K has a slider, compare with no line of sight."""
    channel = with_perfect_csi(channel)
    schemes = _select_schemes(scheme)
    bits = round(_TARGET_CODE_RATE * scheme.eta, 1)
    # Shannon's limit at a low SNR, less one step for the gain of pinches that add in phase.
    received_limit_db = 10 * math.log10(bits * math.log(2) / count_antennas(scheme, channel))
    min_snr_db = 5 * math.floor((received_limit_db - channel.mean_gain_db(scheme)) / 5 - 1)
    snr_db = range(min(min_snr_db, sweep[0] - 15), sweep[0] + 31, 5)
    series = []
    clauses = []
    changes = {}
    calls = {}
    for name, scheme in schemes.items():
        arguments = mutual_information, scheme, channel, snr_db
        curve = compute_cached(*arguments, symbols=_INFORMATION_SYMBOLS)
        calls[name] = format_call(*arguments, symbols=_INFORMATION_SYMBOLS)
        style = get_line_style(scheme)
        series.append(build_information_series(name, curve, style, curve.snr_db))
        required_snr_db = _interpolate_snr(curve, bits)
        clauses.append(f"{name}: {format_db(required_snr_db)}")
        if k_db is not None:
            rayleigh = replace_arguments(channel, k_db=-inf)
            reference = compute_cached(
                mutual_information, scheme, rayleigh, snr_db, symbols=_INFORMATION_SYMBOLS
            )
            series.append(Series("", snr_db, reference.bits, style | charts.REFERENCE_STYLE))
            changes[name] = format_change(_interpolate_snr(reference, bits), required_snr_db)
    text = f"SNR for {bits:g} bits. {'; '.join(clauses)}."
    if changes:
        text = f"{_describe_changes('no line of sight', changes)} {text}"
    figure = charts.plot_lines(
        "Mutual information against SNR",
        series,
        xaxis=create_axis(charts.SNR_TITLE),
        yaxis=create_axis("Bits per channel use", range=[0, scheme.eta + 0.3]),
    )
    code = build_plot_code(format_dict("rates", calls), "plots.information(rates)")
    return View(text=text, figures=[figure], code=code)


# Two users

_USER_1_POSITION = 13, 15
_USER_COLOURS = get_stream_colour(0), get_stream_colour(1)
_HALF_POWER_DB = 10 * math.log10(2)  # user 0 has half the energy even if user 1 is silent


# "Copy Python" includes the source of this class.
@dataclass(frozen=True)
class SingleStreamDetector:
    """A detector for one of two equal streams. The other's bits are left at 0."""

    part: Scheme
    user: int
    whiten: bool

    def __call__(self, y: np.ndarray, h: np.ndarray, n0: float) -> np.ndarray:
        columns, other = np.split(h / 2**0.5, 2, axis=2)[:: 1 - 2 * self.user]
        if self.whiten:
            covariance = other @ other.conj().transpose(0, 2, 1) / other.shape[2]
            white = np.linalg.inv(np.linalg.cholesky(covariance + n0 * np.eye(y.shape[1])))
            y, columns = np.einsum("nij,nj->ni", white, y), white @ columns
        return detect(self.part, y, columns) << self.part.eta * (1 - self.user)


_DETECTOR_SOURCE = inspect.getsource(SingleStreamDetector)


def _describe_interference(curve: Curve, single_user_curve: Curve, ber: float) -> str:
    if has_error_floor(curve):
        return f"User 0 has a floor at a BER of {format_point(curve)}."
    change = format_change(
        find_crossing(single_user_curve, ber) + _HALF_POWER_DB,
        find_crossing(curve, ber),
    )
    return f"User 0 shows no floor, and its neighbour {change}."


def show_two_users(
    scheme: Streams, channel: Room, sweep: range, ber: float, x: float, y: float, receiver: str
) -> View:
    """Show the BER of two users with one stream each, and that of user 0 with no interference."""
    simulate_briefly = partial(simulate_to_target, ber=ber, max_symbols=10_000, min_ber=ber / 1000)
    rooms = [
        replace(_place_ue(channel, *position), follow=False)
        for position in ((x, y), _USER_1_POSITION)
    ]
    stream = scheme.parts[0]
    pinches = np.split(rooms[0].pinch_positions(scheme), 2)
    curves = {}
    calls = {}
    traces = []
    for user, room in enumerate(rooms):
        name = f"User {user}"
        detector = (
            "ml"
            if receiver == "joint"
            else SingleStreamDetector(stream, user, receiver == "whiten")
        )
        options = Arguments(errors=f"stream_{user}", detector=detector)
        curves[name] = simulate_briefly(scheme, room, sweep, **options)
        calls[name] = format_curve_call(curves[name], **options)
        traces += charts.create_position_traces(pinches[user], room, _USER_COLOURS[user], name)
    single_user_room = replace(rooms[0], pinches=pinches[0], **_DEFAULT_SPACING)
    half_power_sweep = range(sweep.start - 3, sweep.stop - 3, sweep.step)
    single_user_curve = simulate_briefly(stream, single_user_room, half_power_sweep)
    reference = charts.build_reference_series(
        single_user_curve, "User 0, neighbour silent", _HALF_POWER_DB, color=_USER_COLOURS[0]
    )
    figure = plot_ber(curves, sweep, ber, [reference], min_exponent=-5, colours=_USER_COLOURS)
    code = ["from pass_sm import GSM, QSM, SM, Scheme, detect"]
    if receiver == "joint":
        details = _describe_required_snrs(curves, ber)
    else:
        details = _describe_last_points({"User 1": curves["User 1"]})
        code += ["from dataclasses import dataclass", "import numpy as np", _DETECTOR_SOURCE]
    return View(
        text=f"{_describe_interference(curves['User 0'], single_user_curve, ber)} {details}",
        figures=[figure, charts.plot_floor_plan(rooms[0], traces)],
        code=build_plot_code(*code, format_dict("curves", calls), "plots.ber(curves)"),
    )
