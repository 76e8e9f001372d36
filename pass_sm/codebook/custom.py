"""A scheme that the user defines by its transmit vectors."""

from collections.abc import Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels import layout
from .._utils.validation import (
    MAX_ENTRIES,
    Complexes,
    Integers,
    check_array,
    check_boolean,
    check_distinct,
    check_instance,
    check_integer,
    check_real,
    check_unit_energy,
    compute_mean_energy,
    format_value,
    is_power_of_two,
)
from .base import BITS, WORDS, Fields, Scheme
from .constellation import compute_log2, find_nearest

_DEFAULT_NAME = "Codebook"
_DEFAULT_FIELD = "word"
_ENERGY_RANGE = 1e-6, 1e6  # with unit_energy=False


class _CopiedBitFields:
    """A descriptor that returns a copy of `bit_fields`, so that a caller cannot modify a scheme."""

    def __get__(self, scheme: Any, owner: type) -> Any:
        return scheme and copy(vars(scheme)["bit_fields"])  # None is the field's default

    def __set__(self, scheme: Any, value: Any) -> None:
        vars(scheme)["bit_fields"] = value


def _check_label(name: str, value: Any) -> str:
    if not (check_instance(name, value, str, "text").strip() and value.isprintable()):
        raise ValueError(f"{name} must be one line of printable text, got {format_value(value)}")
    return str(value)


def _check_bit_fields(value: Any, eta: int) -> dict[str, int]:
    if value is None:
        return {_DEFAULT_FIELD: eta}
    check_instance("bit_fields", value, Mapping, "a dict such as {'pinch': 7, 'symbol': 2}")
    widths = {
        _check_label("a key of bit_fields", key): check_integer(f"bit_fields[{key!r}]", width, 0)
        for key, width in value.items()
    }
    if sum(widths.values()) != eta or widths.keys() & {BITS, WORDS}:
        raise ValueError(
            f"bit_fields must have widths that sum to eta = {eta}, and no key 'bits' or 'words', "
            f"which errors= reserves, got {widths}"
        )
    return widths


@dataclass(frozen=True, eq=False, repr=False)
class Codebook(Scheme):
    """A custom scheme, defined by its transmit vectors.

    Args:
        vectors: Shape (2**eta, n_t), all different. Row k carries the bits of k. The array is
            copied.
        n_wg: The waveguides that the n_t columns are spread over in a room.
        name: The label in legends, exports and the files of a results directory.
        bit_fields: The width of each field of a word, most significant first. ``errors=`` takes
            the keys. None gives one field, ``"word"``.
        unit_energy: True requires mean ‖x‖² = 1, and scales an energy that is 1 to four digits
            to 1. False takes the vectors at their own scale, with a mean energy from 1e-6 to 1e6.
            E_s is then the energy fed to the waveguides, so lost energy costs transmit SNR.

    >>> Codebook([[1, 0], [0, 1], [-1, 0], [0, -1]]).eta
    2
    >>> lossy = Codebook([[0.5], [-0.5]], name="Lossy BPSK", unit_energy=False)
    >>> lossy.name, lossy.mean_energy
    ('Lossy BPSK', 0.25)
    """

    vectors: Any
    n_wg: int = 1
    _: KW_ONLY
    name: str = _DEFAULT_NAME
    bit_fields: Any = _CopiedBitFields()
    unit_energy: bool = True

    def __post_init__(self) -> None:
        vectors = check_array("vectors", self.vectors, complex, MAX_ENTRIES)
        if vectors.ndim != 2 or not vectors.shape[1]:
            raise ValueError(f"vectors must have shape (2**eta, n_t), got {vectors.shape}")
        if len(vectors) < 2 or not is_power_of_two(len(vectors)):
            raise ValueError(
                f"vectors must have a power of two of rows (2, 4, 8, ...), got {len(vectors)}"
            )
        n_wg = check_integer("n_wg", self.n_wg)
        if vectors.shape[1] % n_wg:
            raise ValueError(f"n_wg must divide the {vectors.shape[1]} columns, got {n_wg}")
        check_distinct("vectors", vectors, "codewords")
        unit_energy = check_boolean("unit_energy", self.unit_energy)
        if unit_energy:
            vectors = check_unit_energy(
                "vectors", vectors, advice="pass unit_energy=False to keep that scale, or "
            )
        self._set_fields(
            vectors=vectors,
            n_wg=n_wg,
            name=_check_label("name", self.name),
            bit_fields=_check_bit_fields(self.bit_fields, compute_log2(len(vectors))),
            unit_energy=unit_energy,
        )
        check_real("the mean energy of vectors", self.mean_energy, *_ENERGY_RANGE)

    @cached_property
    def n_p(self) -> int:  # type: ignore[override]
        """Pinches on each waveguide."""
        return self.vectors.shape[1] // self.n_wg

    @cached_property
    def mean_energy(self) -> float:  # type: ignore[override]
        """The mean of ‖x‖², which is the radiated fraction of E_s."""
        return 1.0 if self.unit_energy else compute_mean_energy(self.vectors)

    @property
    def legend_name(self) -> str:
        return super().legend_name if self.name == _DEFAULT_NAME else self.name

    def _get_identity(self) -> dict[str, Any]:
        # Defaults are omitted, so that they affect neither the hash nor the repr.
        defaults = (
            ("name", _DEFAULT_NAME),
            ("bit_fields", {_DEFAULT_FIELD: self.eta}),
            ("unit_energy", True),
        )
        return dict(item for item in self._get_arguments().items() if item not in defaults)

    def _compute_entries(self, fields: Fields) -> tuple[Integers, Complexes]:
        return np.arange(self.n_t)[None], self.vectors[self._join_fields(fields)]

    def _find_fields(self, x: Complexes) -> Fields:
        return self._split_words(find_nearest(x, self.vectors))

    def _build_layout(self) -> layout.Layout:
        # Each codeword is one pattern: its non-zero columns, padded with columns of weight 0.
        active_count = np.count_nonzero(self.vectors, axis=1).max()
        columns = np.argsort(self.vectors == 0, axis=1, stable=True)[:, :active_count]
        weights = np.take_along_axis(self.vectors, columns, axis=1)
        return layout.build_layout(np.zeros((1, 1)), columns, np.ones(1, complex), weights)
