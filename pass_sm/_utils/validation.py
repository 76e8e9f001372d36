"""Argument validation, and the output of warnings and notices.

A `check_*` function takes the parameter's `name` for its error message, which also gives the
valid values and the value received. Most return the value in a normalized form.
"""

import math
import numbers
import reprlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]

MAX_ENTRIES = 2**26  # of one returned array: 1 GiB when complex
MAX_SNR_POINTS = 1000
MAX_SNR_DB = 300
# The largest change in a number near 1, or in its square, from rounding it to four digits.
ROUNDING_TOLERANCE = 1e-3
_ENERGY_TOLERANCE = 1e-6  # a mean energy this close to 1 is not rescaled

# The explorers count as a caller, so that they can filter the warnings of their own calls.
# "<string>" is the file name of a dataclass's generated __init__.
_INTERNAL_PREFIXES = (
    *(str(path) for path in Path(__file__).parents[1].iterdir() if path.name != "explorers"),
    "<string>",
)


def format_value(value: object) -> str:
    """Return an abbreviated, one-line repr of `value`."""
    if isinstance(value, np.generic):
        value = value.item()
    return " ".join(reprlib.repr(value).split())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that is attributed to the caller's line outside the package."""
    warnings.warn(message, category, skip_file_prefixes=_INTERNAL_PREFIXES)


def is_in_notebook() -> bool:
    return any(base.__module__.startswith("ipykernel.") for base in type(sys.stdout).__mro__)


def get_notice_stream() -> TextIO | None:
    """Return stderr, or stdout in a notebook, which would display stderr as an error."""
    return sys.stdout if is_in_notebook() else sys.stderr


def flatten_vector(values: np.ndarray) -> np.ndarray:
    """Reshape a row (1, n) or a column (n, 1) to (n,). Return any other shape unchanged."""
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def check_instance[T](name: str, value: Any, kind: type[T], example: str) -> T:
    """Check that `value` is an instance of `kind`, which `example` describes in the message."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, got {format_value(value)}")
    return value


def check_boolean(name: str, value: Any) -> bool:
    if isinstance(value, np.bool_):
        return bool(value)
    return check_instance(name, value, bool, "True or False")


def _check_number(name: str, value: Any, description: str) -> Any:
    """Return a real scalar. A one-element array, as `scipy.io.loadmat` returns, is unwrapped."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {description}, got {format_value(value)}")
    return value


def check_integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Return an integer in [low, high]. An integral float, such as 16.0 or 1e3, is accepted."""
    number = _check_number(name, value, "an integer")
    if not (isinstance(number, numbers.Integral) or float(number).is_integer()):
        raise TypeError(f"{name} must be an integer, got {number}")
    integer = int(number)
    if not low <= integer <= high:
        interval = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {interval}, got {integer}")
    return integer


def check_seed(value: Any) -> int:
    return check_integer("seed", value, 0, 2**64 - 1)


def is_power_of_two(n: int) -> bool:
    return n > 0 and n.bit_count() == 1


def check_power_of_two(name: str, value: Any, high: int, hint: str = "") -> int:
    """Return a power of two in [1, high]. `hint` is appended to the error message."""
    n = check_integer(name, value, 1, high)
    if not is_power_of_two(n):
        next_power = 1 << n.bit_length()
        raise ValueError(
            f"{name} must be a power of two, such as {next_power // 2} or {next_power}, "
            f"got {n}{hint}"
        )
    return n


def check_real(name: str, value: Any, low: float, high: float, *, strict: bool = False) -> float:
    """Return a float in [low, high], or in (low, high) if `strict`."""
    value = _check_number(name, value, "a real number")
    number = float(value) + 0.0  # converts -0.0 to 0.0, so equal values have equal fingerprints
    if strict and not low < number < high:
        raise ValueError(f"{name} must be above {low:g} and below {high:g}, got {value}")
    if not low <= number <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, got {value}")
    return number


def check_choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {choices}, got {format_value(value)}")
    return value


def check_array(
    name: str, value: Any, dtype: type, max_size: float = math.inf, *, finite: bool = True
) -> np.ndarray:
    """Return `value` as an array of `dtype` (float or complex), without a copy if possible.

    NaN and ±inf are rejected, unless `finite` is False.
    """
    requirement = f"{name} must be an array of {'complex' if dtype is complex else 'real'} numbers"
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{requirement} with rows of equal length, got {format_value(value)}"
        ) from None
    if not np.can_cast(array.dtype, dtype, "same_kind"):
        raise TypeError(f"{requirement}, got {format_value(value)}")
    if array.size > max_size:
        raise ValueError(f"{name} may hold at most {max_size} numbers, got shape {array.shape}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]} in it")
    return array.astype(dtype, copy=False)


def check_snr(value: Any) -> Floats:
    """Return one or more SNRs in dB as a new 1-D array."""
    if isinstance(value, range) and len(value) > MAX_SNR_POINTS:  # before NumPy allocates it
        raise ValueError(f"snr_db may hold at most {MAX_SNR_POINTS} numbers, got {value}")
    snr_db = np.atleast_1d(flatten_vector(check_array("snr_db", value, float, MAX_SNR_POINTS)))
    if snr_db.ndim != 1 or snr_db.size == 0:
        raise ValueError(
            f"snr_db must be a number or a flat, non-empty list, got {format_value(value)}"
        )
    if abs(snr_db).max() > MAX_SNR_DB:
        raise ValueError(f"snr_db must lie within ±{MAX_SNR_DB} dB, got {format_value(value)}")
    return snr_db + 0.0  # copies, and converts -0.0 to 0.0


def check_size(description: str, entries: int, advice: str) -> None:
    """Reject an array of more than `MAX_ENTRIES` entries before it is allocated."""
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{description} needs more than the limit of 2**26 array entries; {advice}"
        )


def check_magnitude(name: str, values: np.ndarray) -> float:
    """Return the largest magnitude, whose square must not overflow or underflow at any SNR."""
    largest = float(abs(values).max())
    if not 1e-30 < largest < 1e30:
        raise ValueError(
            f"{name} must have a largest magnitude from 1e-30 to 1e30, got {largest:g}"
        )
    return largest


def compute_mean_energy(rows: Complexes) -> float:
    return float(np.vdot(rows, rows).real) / len(rows)


def check_unit_energy(name: str, rows: Complexes, advice: str = "") -> Complexes:
    """Return `rows` with mean energy 1. An error within `ROUNDING_TOLERANCE` is normalized."""
    energy = compute_mean_energy(rows)
    rms = math.sqrt(energy)
    error = abs(energy - 1)
    if error > ROUNDING_TOLERANCE:
        hint = f"; {advice}divide it by {rms:.9g}" if energy else ""
        raise ValueError(f"{name} must have mean energy 1, got {energy:.7g}{hint}")
    return rows if error <= _ENERGY_TOLERANCE else rows / rms


def check_distinct(name: str, rows: np.ndarray, noun: str) -> None:
    """Reject two rows that are equal to nine decimals. `noun` names the rows in the message."""
    first_indices: dict[bytes, int] = {}
    for index, row in enumerate(rows.round(decimals=9) + 0):  # + 0 converts -0.0 to 0.0
        first_index = first_indices.setdefault(row.tobytes(), index)
        if first_index != index:
            raise ValueError(
                f"{name} has duplicate {noun} at {first_index} and {index}; all must differ, "
                "or no detector can distinguish their bits"
            )


def make_read_only(values: np.ndarray) -> np.ndarray:
    """Return a read-only, C-contiguous view of `values`, copying only if it is not contiguous."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view
