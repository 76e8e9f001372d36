"""Formats computed results as text, for the book's notebooks and the explorers.

A comparison is derived from the estimates and their standard errors, so it stays true when a reader
changes the parameters. An SNR that was not reached is infinite, as in `required_snr`.
"""

import builtins
import math
import re
import sys
from collections.abc import Callable, Iterable
from types import FrameType, FunctionType, SimpleNamespace
from typing import Any

from .channel import Channel, Room
from .codebook import Scheme
from .optimise.required_snr import ROUGH_REL_ERROR, required_snr
from .results.curve import Curve
from .results.estimate import Estimate
from .results.labels import format_label

_MIN_DIFFERENCE_DB = 0.05  # a smaller difference would be printed as 0.0 dB
_FIRST_BER = 0.2  # at the start of an SNR range
_FLOOR_SNR_DB = 50  # the received SNR up to which an error floor is shown
_MIN_REL_ERROR = 1e-4  # a rate with a smaller relative error is formatted as exact
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def find_snr_range(
    schemes: Iterable[Scheme], channel: Channel, min_ber: float, step: int = 2
) -> range:
    """Return the SNRs in dB over which the BER of every scheme falls from 0.2 to `min_ber`."""
    snrs_db = []
    for scheme in schemes:
        for ber in _FIRST_BER, min_ber:
            snr_db = required_snr(scheme, channel, ber, rel_error=ROUGH_REL_ERROR).value
            if math.isinf(snr_db):
                snr_db = _FLOOR_SNR_DB - channel.mean_gain_db(scheme)
            snrs_db.append(round(snr_db))
    return range(min(snrs_db) // step * step, max(snrs_db) + step + 1, step)


def find_crossing(curve: Curve, ber: float = 1e-5) -> Estimate:
    """Return the SNR in dB at which `curve` crosses `ber`, or infinity if it does not."""
    try:
        return curve.crossing(ber, warn=False)
    except ValueError:
        return Estimate(math.inf, math.inf)


def is_known(*estimates: Estimate) -> bool:
    """Return whether every estimate has a finite value and a finite standard error."""
    return all(math.isfinite(estimate.value + estimate.stderr) for estimate in estimates)


def is_ahead(a: Estimate, b: Estimate) -> bool:
    """Return whether SNR `a` is lower than SNR `b` by more than two standard errors."""
    return is_known(a, b) and (b - a).value > max(2 * (b - a).stderr, _MIN_DIFFERENCE_DB)


def format_db(estimate: Estimate) -> str:
    """Format a value in dB with its standard error, as in ``92.4 ± 0.1 dB``."""
    if not is_known(estimate):
        return "an SNR outside the range that was tried"
    return f"{estimate:.1f} dB".replace("-", "−")


def format_comparison(name_a: str, a: Estimate, name_b: str, b: Estimate) -> str:
    """Return a clause that states which of two required SNRs is lower.

    >>> format_comparison("SM", Estimate(95.7, 0.1), "GSM", Estimate(91.5, 0.1))
    'SM is 4.2 ± 0.1 dB behind GSM'
    """
    if not is_known(a, b):
        return f"{name_a} needs {format_db(a)}, and {name_b} needs {format_db(b)}"
    if is_ahead(a, b):
        return f"{name_a} is {format_db(b - a)} ahead of {name_b}"
    if is_ahead(b, a):
        return f"{name_a} is {format_db(a - b)} behind {name_b}"
    return f"{name_a} is level with {name_b}"


def format_change(before: Estimate, after: Estimate) -> str:
    """Format the change in a required SNR, as in ``costs 2.1 ± 0.1 dB``."""
    if not is_known(before, after):
        return "cannot be priced, as the target lies outside the SNRs that were tried"
    if is_ahead(after, before):
        return f"saves {format_db(before - after)}"
    if is_ahead(before, after):
        return f"costs {format_db(after - before)}"
    return "makes no clear difference"


def format_rate(ber: float, digits: int = 2) -> str:
    """Format an error rate with `digits` significant digits.

    >>> format_rate(1e-5), format_rate(3.14e-12), format_rate(0.183)
    ('10⁻⁵', '3.1×10⁻¹²', '0.18')
    """
    mantissa, exponent = map(float, f"{ber:.{digits - 1}e}".split("e"))
    if exponent >= -2:
        return f"{mantissa * 10**exponent:g}"
    superscript = f"{exponent:g}".translate(_SUPERSCRIPTS)
    return f"{mantissa:g}×10{superscript}".removeprefix("1×")


def format_point(curve: Curve, k: int = -1) -> str:
    """Format the error rate at index `k`, as in ``0.24 ± 0.01`` or ``(3.1 ± 0.2)×10⁻⁵``."""
    ber = curve.ber[k]
    if curve.upper_limit[k]:
        return f"under {format_rate(ber, 1)}"
    if curve.stderr[k] < _MIN_REL_ERROR * ber:
        return format_rate(ber)
    estimate = Estimate(ber, curve.stderr[k])
    exponent = math.floor(math.log10(float(f"{ber:.1e}")))  # as it is after rounding
    if exponent >= -2:
        return f"{estimate:.{1 - exponent}f}"
    scale = 10.0**exponent
    return f"({estimate / scale:.1f})×{format_rate(scale)}"


def format_count(n: int, noun: str) -> str:
    """Format a count with its noun, as in ``1 bit`` and ``32 pinches``."""
    if n != 1:
        noun += "es" if noun.endswith("ch") else "s"
    return f"{n:,} {noun}"


def format_name(scheme: object) -> str:
    """Format the name of a scheme, as in ``2D-QSM (4, 8, 4)``."""
    return format_label(scheme)


def format_setting(channel: Channel) -> str:
    """Describe a channel in a phrase that can follow the word "in".

    >>> format_setting(Room(n_r=1, k_db=math.inf, blockage=0.1))
    'a room with K = ∞, 1 receive antenna and `blockage=0.1`'
    """
    if not isinstance(channel, Room):
        return f"`{channel!r}`"
    k_factor = {math.inf: "∞", -math.inf: "0"}.get(channel.k_db, f"{channel.k_db:g} dB")
    room = f"a room with K = {k_factor}".replace("-", "−")
    antennas = format_count(channel.n_r, "receive antenna")
    arguments = repr(channel).partition("(")[2][:-1]
    arguments = re.sub(r"(\d+?)0{9}\.0", r"\1e9", arguments)  # 28000000000.0 becomes 28e9
    arguments = re.sub(r"\b((n_r|k_db)=[^,]*|ue=None),? ?", "", arguments).rstrip(", ")
    return f"{room}, {antennas} and `{arguments}`" if arguments else f"{room} and {antennas}"


def show_text(text: str, title: str = "") -> None:
    """Display Markdown in a notebook. With a `title`, it is in a collapsed section."""
    from IPython.display import Markdown, display

    text = re.sub(r"(?m)^ +", "", text).strip()  # an indented line would be rendered as code
    if title:
        text = f"<details><summary>{title}</summary>\n\n{text}\n\n</details>"
    display(Markdown(text))


def show_solution(function: Callable[[], str]) -> SimpleNamespace:
    """Run `function` without the notebook's globals, and display its text collapsed.

    Returns:
        The function's local variables, which the book's checks read.
    """
    frames = []
    previous_profiler = sys.getprofile()

    def capture_frame(frame: FrameType, *_: Any) -> None:
        frames.append(frame)
        sys.setprofile(previous_profiler)

    isolated_function = FunctionType(function.__code__, {"__builtins__": builtins})
    sys.setprofile(capture_frame)  # the first profiling event is the call of the function
    show_text(isolated_function(), "Solution")
    return SimpleNamespace(**frames[0].f_locals)
