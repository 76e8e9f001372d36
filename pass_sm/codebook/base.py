"""The `Scheme` interface, and the error metrics that are defined on its bit fields."""

import abc
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import layout
from .._utils.hashing import Value
from .._utils.validation import (
    ROUNDING_TOLERANCE,
    Complexes,
    Integers,
    check_array,
    check_instance,
    check_size,
    format_value,
    make_read_only,
)

MAX_ETA = 20  # for any search of the codebook
MAX_MONTE_CARLO_ETA = 62  # for a detector that needs no codebook: words are stored as int64
_MAX_EXACT_INTEGER = 2**53  # of a float

Fields = Sequence[np.ndarray]  # one integer array (n,) for each bit field


def _check_vectors(name: str, value: ArrayLike, dtype: type, length: int) -> np.ndarray:
    """Return rows (..., length), given as rows or as column vectors (..., length, 1)."""
    vectors = check_array(name, value, dtype)
    if length > 1 and vectors.shape[-2:] == (length, 1):
        return vectors[..., 0]
    if vectors.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (..., {length}), got {vectors.shape}")
    return vectors


class Scheme(Value, abc.ABC):
    """The base class of all schemes. Column w·n_p + p of H is pinch p of waveguide w."""

    if TYPE_CHECKING:
        n_wg: int
        n_p: int

    # Other subpackages use `is_quadrature`, `stream_parts`, `legend_name` and `kernel_layout`
    # instead of isinstance checks.
    is_quadrature = False  # whether separate pinches transmit Re s and Im s
    mean_energy = 1.0  # of ‖x‖². Only a `Codebook`, or `Streams` of one, can have another

    @property
    def stream_parts(self) -> Sequence[Scheme]:
        return ()

    @property
    def legend_name(self) -> str:
        return f"Codebook of {self.eta} bits"

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The paper's name for the scheme, such as ``"2D-QSM"``."""

    @property
    @abc.abstractmethod
    def bit_fields(self) -> dict[str, int]:
        """The width of each field of a word, most significant first."""

    @abc.abstractmethod
    def _compute_entries(self, fields: Fields) -> tuple[Integers, Complexes]:
        """Return the active columns of each word and their values, both (n, active)."""

    @abc.abstractmethod
    def _find_fields(self, x: Complexes) -> Fields:
        """Invert `_compute_entries` for codewords x of shape (n, n_t)."""

    @abc.abstractmethod
    def _build_layout(self) -> layout.Layout:
        """Build the description of the codebook that the compiled kernels use."""

    @property
    def eta(self) -> int:
        """Bits per channel use, η."""
        return sum(self.bit_fields.values())

    @property
    def n_t(self) -> int:
        """The total number of pinches, N_t = N_wg·N_p."""
        return self.n_wg * self.n_p

    @property
    def _bit_shifts(self) -> np.ndarray:
        """η - 1, ..., 0 in the dtype of a word: int64, or Python integers if that overflows."""
        return np.arange(self.eta, dtype=object if self.eta > MAX_MONTE_CARLO_ETA else int)[::-1]

    def _unpack_bits(self, words: np.ndarray) -> Integers:
        shifts = self._bit_shifts
        return ((words.astype(shifts.dtype)[..., None] >> shifts) & 1).astype(int)

    def _split_words(self, words: np.ndarray) -> Fields:
        fields = []
        shift = self.eta
        for width in self.bit_fields.values():
            shift -= width
            fields.append((words >> shift) & (2**width - 1))
        return fields

    def _join_fields(self, fields: Fields) -> np.ndarray:
        """Invert `_split_words`. A field that exceeds its width is truncated."""
        words: Any = 0
        for field, width in zip(fields, self.bit_fields.values(), strict=True):
            words = (words << width) + field.astype(self._bit_shifts.dtype) % 2**width
        return words

    def _find_words(self, x: Complexes) -> np.ndarray:
        """Return the word of each codeword in x (n, n_t). Other vectors give an arbitrary word."""
        return self._join_fields(self._find_fields(x))

    @cached_property
    def codebook(self) -> Complexes:
        """Every transmit vector, shape (2**eta, n_t). Row k carries the bits of k."""
        check_size(f"the codebook of {self!r}", 2**self.eta * self.n_t, "use modulate(bits)")
        return make_read_only(self.modulate(self.bits(np.arange(2**self.eta))))

    def bits(self, index: ArrayLike) -> Integers:
        """Return the bits of codebook rows: (...) -> (..., eta).

        >>> from pass_sm import SM
        >>> SM(1, 4, 4).bits(6)
        array([0, 1, 1, 0])
        """
        rows = np.asarray(index)
        if (
            rows.dtype.kind == "f"
            and ((rows == rows.round()) & (abs(rows) <= _MAX_EXACT_INTEGER)).all()
        ):
            rows = rows.astype(int)
        if rows.dtype.kind not in "iu":
            raise TypeError(f"index must hold whole numbers of 64 bits, got {format_value(index)}")
        if rows.size and not 0 <= int(rows.min()) <= int(rows.max()) < 2**self.eta:
            raise ValueError(
                f"index must be from 0 to 2**{self.eta} - 1, got {format_value(index)}"
            )
        return self._unpack_bits(rows)

    def modulate(self, bits: ArrayLike) -> Complexes:
        """Map bits to transmit vectors: (..., eta) -> (..., n_t).

        >>> from pass_sm import SM
        >>> SM(1, 4, 2).modulate([1, 0, 1]).real
        array([0., 0., 1., 0.])
        """
        bits = _check_vectors("bits", bits, float, self.eta)
        invalid_bits = bits[~np.isin(bits, (0, 1))]
        if invalid_bits.size:
            raise ValueError(f"bits must be 0 or 1, got {invalid_bits.min():g}")
        n = bits.size // self.eta
        check_size(f"bits of shape {bits.shape}", n * self.n_t, "modulate fewer words at once")
        x = np.zeros((n, self.n_t), complex)
        if n:
            words = bits.reshape(n, -1).astype(int) @ (1 << self._bit_shifts)
            columns, values = get_nonzero_entries(self, words)
            np.put_along_axis(x, columns, values, axis=1)
        return x.reshape(*bits.shape[:-1], self.n_t)

    def demodulate(self, x: ArrayLike) -> Integers:
        """Invert `modulate`: (..., n_t) -> (..., eta). For noisy input use `detect`.

        >>> from pass_sm import SM
        >>> SM(1, 4, 2).demodulate([0, 0, 1, 0])
        array([1, 0, 1])
        """
        vectors = _check_vectors("x", x, complex, self.n_t)
        rows = vectors.reshape(-1, self.n_t)
        bits = self._unpack_bits(self._find_words(rows))
        tolerance = ROUNDING_TOLERANCE * self.mean_energy**0.5
        is_invalid = abs(self.modulate(bits) - rows).max(axis=1) > tolerance
        if is_invalid.any():
            raise ValueError(
                f"x must hold codewords of {self!r}, but vector {is_invalid.argmax()} is not one; "
                "use detect() for noisy input"
            )
        return bits.reshape(*vectors.shape[:-1], self.eta)

    @cached_property
    def kernel_layout(self) -> layout.Layout:
        return self._build_layout()


def get_nonzero_entries(scheme: Scheme, words: np.ndarray) -> Sequence[Any]:
    """Return the active columns of `words` (n,) and their values, both (n, active), for any η."""
    return np.broadcast_arrays(*scheme._compute_entries(scheme._split_words(words)))


def check_searchable(scheme: object, max_eta: int = MAX_ETA) -> Scheme:
    """Check that `scheme` is a `Scheme` of at most `max_eta` bits."""
    scheme = check_scheme(scheme)
    if scheme.eta <= max_eta:
        return scheme
    if max_eta > MAX_ETA:
        limit = f"{max_eta} bits for counting errors with any detector"
    else:
        limit = (
            f"{MAX_ETA} bits for searching the codebook and for bounds. Errors can still be "
            "counted with detector='pruned' for QSM, or with your own function up to "
            f"{MAX_MONTE_CARLO_ETA} bits"
        )
    raise ValueError(
        f"scheme {scheme!r} has eta = {scheme.eta}, above the limit of {limit}; "
        "eta, modulate and complexity work at any size"
    )


def check_scheme(scheme: object) -> Scheme:
    return check_instance("scheme", scheme, Scheme, "a scheme such as SM(4, 8, 16)")


BITS = "bits"
WORDS = "words"
ErrorSpec = str | Collection[str]  # the `errors` argument


class ErrorMetric(NamedTuple):
    """The error of deciding word j when i was sent: min(popcount((i ^ j) & mask), cap) / width."""

    mask: int
    cap: int
    width: int

    @staticmethod
    def from_scheme(scheme: Scheme, errors: ErrorSpec = BITS) -> ErrorMetric:
        """Create the metric that the `errors` argument selects: bits, words or bit fields."""
        errors = check_errors(scheme, errors)
        if errors == WORDS:
            return ErrorMetric(mask=2**scheme.eta - 1, cap=1, width=1)
        field_names = [errors] if isinstance(errors, str) else errors
        mask = 0
        for name, width in scheme.bit_fields.items():
            mask <<= width
            if errors == BITS or name in field_names:
                mask |= 2**width - 1
        return ErrorMetric(mask, cap=mask.bit_count(), width=mask.bit_count())

    def count_errors(self, sent: Integers, decided: Integers) -> Integers:
        """Return the metric's numerator for two arrays of words that broadcast."""
        bit_counts = np.bitwise_count((sent ^ decided) & self.mask)
        return np.minimum(bit_counts, self.cap, dtype=np.int64)


def check_errors(scheme: Scheme, errors: Any) -> str | list[str]:
    """Return `errors` in canonical form: one name, or a sorted list of several field names."""
    if isinstance(errors, str) and errors in (BITS, WORDS):
        return errors
    widths = scheme.bit_fields
    choices = ", ".join(repr(name) for name, width in widths.items() if width)
    message = (
        f"errors must be 'bits', 'words', or one or more of {choices} for {scheme!r}, "
        f"got {format_value(errors)}"
    )
    is_collection = isinstance(errors, Collection) and not isinstance(errors, str)
    names = list(errors) if is_collection else [errors]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(message)
    names = sorted(set(names))
    if not names or names - widths.keys():
        raise ValueError(message)
    if not any(widths[name] for name in names):
        raise ValueError(f"{message}, which carries no bits there")
    return names if len(names) > 1 else names[0]
