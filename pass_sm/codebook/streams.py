"""Parallel schemes, for multi-user transmission or for spatial multiplexing."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

import numpy as np

from .._kernels import layout
from .._utils.validation import Complexes, Integers, check_instance, check_size, format_value
from .base import MAX_ETA, Fields, Scheme, get_nonzero_entries
from .constellation import MAX_SIDE, ConstellationScheme

# The cost of searching one spatial pattern, in units of one metric evaluation.
_PATTERN_COST = 5


@dataclass(frozen=True, eq=False, repr=False)
class Streams(Scheme):
    """Parallel schemes, on separate waveguides and with equal shares of the fed energy.

    With U parts, x = (x_0, x_1, ...) / √U, and η is the sum of theirs. The bit fields are
    ``stream_0``, ``stream_1``, ...: the first has the most significant bits, and the first
    waveguides. Assign one stream to each user, or all to one user for spatial multiplexing.

    Args:
        parts: Schemes of any kinds and rates, with the same `n_p` and at most 20 bits in all.

    >>> from pass_sm import QSM, SM
    >>> both = Streams([SM(1, 4, 2), QSM(2, 4, 4)])
    >>> both.bit_fields, both.n_wg
    ({'stream_0': 3, 'stream_1': 6}, 3)
    >>> Streams([SM(1, 2, 2)] * 2).modulate([0, 1, 1, 0]).real.round(2)
    array([ 0.71,  0.  ,  0.  , -0.71])
    """

    parts: Sequence[Scheme]

    def __post_init__(self) -> None:
        if not isinstance(self.parts, list | tuple | Iterator):
            raise TypeError(
                "parts must be a list of schemes, such as [SM(1, 4, 4), SM(1, 4, 4)], "
                f"got {format_value(self.parts)}"
            )
        parts: list[Scheme] = []
        eta = 0
        for index, part in enumerate(self.parts):
            name = f"parts[{index}]"
            parts.append(check_instance(name, part, Scheme, "a scheme such as SM(1, 4, 4)"))
            if part.n_p != parts[0].n_p:
                raise ValueError(
                    f"parts must all have the same n_p to share a room's grid, got {parts[0].n_p} "
                    f"in {parts[0]!r} and {part.n_p} in {part!r}; a Codebook, padded with columns "
                    "of zeros, can leave pinches unused"
                )
            eta += part.eta
            if eta > MAX_ETA:
                raise ValueError(
                    f"parts must carry at most {MAX_ETA} bits in all, the limit of joint "
                    f"detection, but have eta = {eta} with {name} = {part!r}; use fewer or "
                    "smaller parts"
                )
        if not parts:
            raise ValueError("parts must hold at least one scheme, got none")
        self._set_fields(parts=tuple(parts))
        if max(self.n_wg, self.n_p) > MAX_SIDE:
            raise ValueError(
                f"parts must have at most {MAX_SIDE} waveguides in all, and as many pinches on "
                f"each, got n_wg = {self.n_wg} and n_p = {self.n_p}"
            )

    @cached_property
    def n_wg(self) -> int:  # type: ignore[override]
        """The total number of waveguides."""
        return sum(part.n_wg for part in self.parts)

    @cached_property
    def n_p(self) -> int:  # type: ignore[override]
        """Pinches on each waveguide."""
        return self.parts[0].n_p

    @cached_property
    def mean_energy(self) -> float:  # type: ignore[override]
        return fmean(part.mean_energy for part in self.parts)

    @property
    def name(self) -> str:
        return "Streams"

    @property
    def stream_parts(self) -> Sequence[Scheme]:
        return self.parts

    @property
    def legend_name(self) -> str:
        names = [
            f"[{part.legend_name}]" if part.stream_parts else part.legend_name
            for part in self.parts
        ]
        return f"{len(names)} × {names[0]}" if len(set(self.parts)) == 1 else " + ".join(names)

    @property
    def bit_fields(self) -> dict[str, int]:
        return {f"stream_{index}": part.eta for index, part in enumerate(self.parts)}

    @cached_property
    def _fingerprint(self) -> str:
        # The inherited method would hash each part's repr, which abbreviates its arrays.
        return hashlib.sha256(str([part._fingerprint for part in self.parts]).encode()).hexdigest()

    def _compute_entries(self, fields: Fields) -> tuple[Integers, Complexes]:
        columns = []
        values = []
        offset = 0
        for part, words in zip(self.parts, fields, strict=True):
            part_columns, part_values = get_nonzero_entries(part, words)
            columns.append(offset + part_columns)
            values.append(part_values)
            offset += part.n_t
        return np.hstack(columns), np.hstack(values) / math.sqrt(len(self.parts))

    def _find_fields(self, x: Complexes) -> Fields:
        boundaries = np.cumsum([part.n_t for part in self.parts[:-1]], dtype=int)
        blocks = np.hsplit(x * math.sqrt(len(self.parts)), boundaries)
        return [part._find_words(block) for part, block in zip(self.parts, blocks, strict=True)]

    def _build_layout(self) -> layout.Layout:
        leaves = list_leaf_schemes(self)
        entry_count = sum(2**leaf.eta * leaf.kernel_layout.active for leaf, _ in leaves)
        check_size(f"scheme {self!r}", entry_count, "activate fewer pinches")
        parts = [(leaf.kernel_layout, leaf.n_t, math.sqrt(energy)) for leaf, energy in leaves]
        return layout.join_layouts(parts, select_searched_part(self))


def list_leaf_schemes(scheme: Scheme) -> list[tuple[Scheme, float]]:
    """Flatten nested `Streams` into (scheme, fraction of the total energy) pairs."""
    parts = scheme.stream_parts
    if not parts:
        return [(scheme, 1)]
    return [
        (leaf, energy / len(parts)) for part in parts for leaf, energy in list_leaf_schemes(part)
    ]


def _estimate_cost_per_word(scheme: Scheme) -> float:
    """Estimate the cost of the structured ML search, divided by the number of codewords."""
    if not isinstance(scheme, ConstellationScheme):
        return _PATTERN_COST + 1
    if scheme.kernel_grid.step:  # slicing finds the best point with one metric
        return (_PATTERN_COST + 1) / scheme.m
    return _PATTERN_COST / scheme.m + 1


def select_searched_part(scheme: Streams) -> int:
    """Return the index of the leaf that gets the structured search. The others are enumerated."""
    costs = [(_estimate_cost_per_word(leaf), -leaf.eta) for leaf, _ in list_leaf_schemes(scheme)]
    return costs.index(min(costs))
