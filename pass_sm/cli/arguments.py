"""The declaration of flags, and the parsers of their values.

The parsers accept units, Unicode dashes and MATLAB's notation, so values can be pasted from papers.
"""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from .._utils.validation import MAX_SNR_POINTS

Flags = dict[str, Any]  # the flags on the command line, by the library's parameter names
FlagTable = dict[str, tuple]  # name: (kind, metavar, help), as `add_flags` describes

_TO_ASCII = str.maketrans(dict.fromkeys("−‐‑‒–—﹣－", "-") | {"∞": "inf"})
_ANGLE_UNITS = {"rad": 1, "deg": math.pi / 180, "°": math.pi / 180}
_FULL_TURN = 6.3  # 2π, rounded up
_MAX_ENERGY_DB = 3000  # a larger ratio would overflow a float
_STEP_TOLERANCE = 1e-9  # keeps the end of a range despite rounding
_MIN_FRACTIONAL_STEP = 1e-6
_SNR_DECIMALS = 12


def add_flags(parser: Any, table: FlagTable, required: Iterable[str] = ()) -> None:
    """Add each flag of `table` to an argparse parser or group.

    A flag's kind is `bool` for a switch, `list` for many values, a tuple of choices, or the
    function that parses its one value.
    """
    for name, (kind, metavar, help_text) in table.items():
        add = partial(
            parser.add_argument, format_flag(name), required=name in required, help=help_text
        )
        if kind is bool:
            add(action="store_true")
        elif kind is list:
            add(nargs="+", action="extend", metavar=metavar)
        elif callable(kind):
            add(type=kind, metavar=metavar)
        else:
            add(type=partial(match_choice, kind), choices=kind)


def format_flag(name: str) -> str:
    """Return the flag of a parameter, such as ``--n-wg`` for ``n_wg``."""
    return "--" + name.replace("_", "-")


def select_flags(flags: Flags, *names: str) -> Flags:
    """Return the entries of `flags` that are among `names`."""
    return {name: flags[name] for name in names if name in flags}


def reject_flags(flags: Flags, *names: str, reason: str) -> None:
    """Raise `ValueError` if any of `names` is in `flags`."""
    for name, value in select_flags(flags, *names).items():
        value_text = "" if value is True else f" {value}"
        raise ValueError(f"{format_flag(name)}{value_text} {reason}")


def normalize_name(name: str) -> str:
    """Remove case, separators and American spelling, so that N_wg equals n-wg."""
    return re.sub(r"[-_\s]", "", name.translate(_TO_ASCII)).lower().replace("iz", "is")


def match_choice(choices: Iterable[str], text: str) -> str:
    """Return the choice that has the same normalised name as `text`, or else `text`."""
    return {normalize_name(choice): choice for choice in choices}.get(normalize_name(text), text)


def is_flag(token: str) -> bool:
    """Return whether `token` starts with a dash of any kind."""
    return token.translate(_TO_ASCII).startswith("-")


def is_numeric(text: str) -> bool:
    """Return whether `text` holds only numbers, angles and separators, unlike a file name."""
    pattern = r"([-+\d\s.,;:\[\]()°*/]|(?<=[\d.])e|deg|rad|pi|π)+"
    return bool(re.fullmatch(pattern, text.translate(_TO_ASCII), re.I))


def split_list(text: str) -> list[str]:
    """Split `text` at spaces, commas and semicolons, and drop any brackets."""
    return re.findall(r"[^\s,;\[\]()]+", text)


def parse_number(text: str, units: Mapping[str, float] = {}) -> float:
    """Parse a number with an optional suffix, which `units` maps to a scale factor."""
    normalized = text.translate(_TO_ASCII).strip().lower()
    unit = max(filter(normalized.endswith, units), key=len, default="")
    try:
        value = float(normalized.removesuffix(unit))
    except ValueError:
        hint = " with a decimal point" if "," in text else ""
        raise ArgumentTypeError(f"must be a number{hint}, got {text!r}") from None
    return value / 100 if unit == "%" else value * units.get(unit, 1)


parse_db = partial(parse_number, units={"db": 1})
parse_dbm = partial(parse_number, units={"dbm": 1})
parse_hertz = partial(
    parse_number, units={"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
)
parse_fraction = partial(parse_number, units={"%": 0.01})


def parse_rel_error(text: str) -> float | None:
    """Parse a fraction below 1, such as 0.05 or 5%, or none."""
    if text.lower() == "none":
        return None
    value = parse_fraction(text)
    if value >= 1:
        raise ArgumentTypeError(f"must be below 1, as in 0.05 or 5%, got {text}")
    return value


def parse_energy(text: str) -> float | None:
    """Parse a ratio such as 2 or 3dB, or none."""
    if text.strip().lower().endswith("db"):
        return 10 ** (min(parse_db(text), _MAX_ENERGY_DB) / 10)
    return None if text.lower() == "none" else parse_number(text)


def parse_integer(text: str) -> int:
    """Parse an integer such as 16, 16.0 or 1e3."""
    value = parse_number(text)
    if not value.is_integer():
        raise ArgumentTypeError(f"must be an integer, got {text!r}")
    return int(text if text.isdecimal() else value)  # a seed has more digits than a float


def parse_position(text: str) -> tuple[float, ...]:
    """Parse x, y and an azimuth: radians such as 0.5 or pi/2, or degrees such as 90deg.

    >>> parse_position("5, 5, 180deg")
    (5.0, 5.0, 3.141592653589793)
    """
    match split_list(re.sub(r"\s+(?=deg|rad|°)", "", text.lower())):
        case x, y, azimuth:
            return parse_number(x), parse_number(y), _parse_azimuth(azimuth)
    raise ArgumentTypeError(f"must be x, y and azimuth, as in 5 5 90deg, got {text!r}")


def _parse_azimuth(text: str) -> float:
    pi_multiple = re.fullmatch(
        r"(-?)([\d.]*)\*?(?:pi|π)(?:/([1-9]\d*))?", text.translate(_TO_ASCII)
    )
    if pi_multiple:
        sign, numerator, denominator = pi_multiple.groups("1")
        return parse_number(sign + (numerator or "1")) * math.pi / int(denominator)
    azimuth = parse_number(text, _ANGLE_UNITS)
    if abs(azimuth) > _FULL_TURN and text[-1] in "0123456789.":
        raise ArgumentTypeError(
            f"must have its azimuth in radians, and {text} is more than a full turn; "
            f"write {text}deg, or {text}rad for radians"
        )
    return azimuth


def parse_area(text: str) -> tuple:
    """Parse the limits of x, and then those of y.

    >>> parse_area("0:20 5:10") == parse_area("((0, 20), (5, 10))") == ((0, 20), (5, 10))
    True
    """
    limits = tuple(map(parse_number, split_list(text.replace(":", " "))))
    if len(limits) != 4:
        raise ArgumentTypeError(f"must be x from:to and y from:to, as in 0:20 0:10, got {text!r}")
    return limits[:2], limits[2:]


def parse_snr(text: str, flag: str = "--snr") -> list[float]:
    """Parse a list of numbers and MATLAB ranges. Error messages name `flag`.

    >>> parse_snr("[70:5:80, 92 1:2]")
    [70.0, 75.0, 80.0, 92.0, 1.0, 2.0]
    """
    items = split_list(re.sub(r"\s*:\s*", ":", text))
    return [value for item in items for value in _parse_range(item, flag)]


def _parse_range(text: str, flag: str) -> list[float]:
    """Parse a number, start:stop or start:step:stop."""
    try:
        numbers = list(map(parse_dbm if "dbm" in flag else parse_db, text.split(":")))
    except ArgumentTypeError:
        numbers = []
    if not 1 <= len(numbers) <= 3 or not all(map(math.isfinite, numbers)):
        raise ValueError(f"{flag} must be numbers or start:step:stop, got {text!r}")
    has_step = len(numbers) == 3
    start = numbers[0]
    step = numbers[1] if has_step else 1.0
    stop = numbers[-1]
    step_count = _count_steps(start, step, stop)
    hint = "the order is start:step:stop, as in MATLAB"
    # Suspect Python's order, start:stop:step, if that would give more points.
    if has_step and _count_steps(start, stop, step) >= max(1, step_count // 1 + 1):
        hint += f", so for steps of {stop:g} up to {step:g} write {start:g}:{stop:g}:{step:g}"
        if step_count >= 0 and (step_count < 2 or step_count % 1 > _MIN_FRACTIONAL_STEP):
            points = "one point" if step_count < 1 else f"{int(step_count) + 1} points"
            raise ValueError(f"{flag} {text} gives {points}; {hint}, or list the points")
    if not 0 <= step_count < MAX_SNR_POINTS:
        raise ValueError(f"{flag} {text} must give 1 to {MAX_SNR_POINTS} points; {hint}")
    return [round(start + index * step, _SNR_DECIMALS) for index in range(int(step_count) + 1)]


def _count_steps(start: float, step: float, stop: float) -> float:
    """Return the fractional number of steps, which is negative if `stop` is never reached."""
    return (stop - start) / step + _STEP_TOLERANCE if step else -1
