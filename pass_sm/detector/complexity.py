"""Closed-form counts of real operations per detected symbol, for Table II and for exact ML."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from .._utils.validation import check_choice, check_integer
from ..codebook import GSM, QSM, SM, Codebook, Scheme, Streams
from ..codebook.base import check_scheme
from ..codebook.streams import list_leaf_schemes, select_searched_part


@dataclass(frozen=True)
class Complexity:
    """One row of Table II, in numbers. Comparisons are left out, as they are there."""

    hypotheses: int
    """N_sym, the metrics that are evaluated."""
    multiplications: int
    """C_RM. A division counts as one."""
    additions: int
    """C_RA."""

    @property
    def total(self) -> int:
        """C = C_RM + C_RA."""
        return self.multiplications + self.additions


def _count_search(
    hypotheses: int, multiplications: int, additions: int, setup: tuple[int, int] = (0, 0)
) -> Complexity:
    """Count `multiplications` and `additions` per hypothesis, plus the two counts of `setup`."""
    return Complexity(
        hypotheses, hypotheses * multiplications + setup[0], hypotheses * additions + setup[1]
    )


def complexity(scheme: Scheme, n_r: int = 4, detector: str = "paper") -> Complexity:
    """Count a detector's real operations in closed form, for a scheme of any size.

    Args:
        scheme: Any scheme.
        n_r: Receive antennas.
        detector: ``"paper"`` is Table II, which for QSM counts the decoupled search. For a
            `Codebook` and `Streams`, which the table omits, it equals ``"exhaustive"``.
            ``"exhaustive"`` counts a search of all 2**eta codewords in the same way.
            ``"ml"`` counts the structured exact search that `detect` runs, or the exhaustive
            one where that takes fewer operations, as for a `Codebook` or with no symbol bits.

    Returns:
        A `Complexity`, for one received vector.

    >>> [complexity(QSM(4, 8, 4), 4, name).total for name in ("paper", "exhaustive", "ml")]
    [1984, 24064, 6752]
    """
    check_scheme(scheme)
    n_r = check_integer("n_r", n_r)
    check_choice("detector", detector, ("paper", "exhaustive", "ml"))
    count = count_detector(scheme, n_r, detector)
    if detector != "ml":
        return count
    return min(count, count_detector(scheme, n_r, "exhaustive"), key=attrgetter("total"))


def count_detector(scheme: Scheme, n_r: int, detector: str) -> Complexity:
    """Count one search. Here ``"ml"`` is the structured search, even where it costs more."""
    match scheme:
        case Streams() if detector == "ml":
            return _count_streams_ml(scheme, n_r)
        case Streams():
            return _count_streams_exhaustive(scheme, n_r)
        case Codebook():
            return _count_codebook(scheme, n_r, detector)
        case QSM():
            return _count_qsm(scheme, n_r, detector)
    assert isinstance(scheme, SM | GSM)
    return _count_gsm(scheme, n_r, detector)


def _count_gsm(scheme: SM | GSM, n_r: int, detector: str) -> Complexity:
    word_count = 2**scheme.eta
    if detector != "ml":
        return _count_search(word_count, 6 * n_r, 2 * n_r * scheme.n_a + 4 * n_r - 1)
    # A pattern's effective channel g is the sum of its columns of H.
    pattern_count = word_count // scheme.m
    if scheme.patterns is None:  # the active waveguides are summed once for all sets of pinches
        waveguide_sums = 2 ** scheme.bit_fields["waveguide"] * scheme.n_p * (scheme.a_wg - 1)
        column_sums = waveguide_sums + pattern_count * (scheme.a_p - 1)
    else:
        column_sums = pattern_count * (scheme.n_a - 1)
    # Each pattern also needs ‖g‖² and gᴴy.
    setup = 6 * n_r * pattern_count, (6 * n_r - 3) * pattern_count + 2 * n_r * column_sums
    if scheme.kernel_grid.step:  # slice to the nearest point
        return _count_search(pattern_count, multiplications=12, additions=7, setup=setup)
    return _count_search(word_count, multiplications=6, additions=3, setup=setup)


def _count_qsm(scheme: QSM, n_r: int, detector: str) -> Complexity:
    word_count = 2**scheme.eta
    grid = scheme.kernel_grid
    if detector == "paper":  # N_wg·N_p·√M hypotheses if the QAM is square
        hypotheses = scheme.n_t // 2 * (len(grid.levels_re) + len(grid.levels_im))
        return _count_search(hypotheses, 4 * n_r, 4 * n_r - 1)
    if detector == "exhaustive":
        return _count_search(word_count, 6 * n_r, 6 * n_r - 1)
    pattern_count = word_count // scheme.m
    inner_products = 2 * scheme.n_t + pattern_count  # two per column, one cross term per pattern
    divisions = scheme.n_t if grid.step else 0
    setup = 2 * n_r * inner_products + divisions, (2 * n_r - 1) * inner_products
    if grid.step:  # for each in-phase level, slice to the nearest quadrature level
        hypotheses = pattern_count * len(grid.levels_re)
        return _count_search(hypotheses, multiplications=9, additions=6, setup=setup)
    return _count_search(word_count, multiplications=7, additions=4, setup=setup)


def _count_codebook(scheme: Codebook, n_r: int, detector: str) -> Complexity:
    """Count the metrics, plus one complex multiply-add for each non-zero term of every Hx."""
    word_count = 2**scheme.eta
    signal_cost = 4 * n_r * int(np.count_nonzero(scheme.vectors))
    setup = signal_cost, signal_cost
    if detector == "ml":
        return _count_search(word_count, 6 * n_r + 6, 4 * n_r, setup)
    return _count_search(word_count, 2 * n_r, 2 * n_r - 1, setup)


def _count_streams_ml(scheme: Streams, n_r: int) -> Complexity:
    """Count one part's structured search and one norm for each combination of the other parts.

    The other parts are subtracted from y in nested loops, so a part's signal is subtracted once
    for each combination of its own words and those of the enclosing loops.
    """
    parts = [leaf for leaf, _ in list_leaf_schemes(scheme)]
    search = count_detector(parts.pop(select_searched_part(scheme)), n_r, "ml")
    combinations = 1
    subtraction_cost = 0
    for part in parts:
        combinations *= 2**part.eta
        subtraction_cost += 4 * n_r * combinations * part.kernel_layout.active
    return Complexity(
        combinations * search.hypotheses,
        combinations * (search.multiplications + 2 * n_r) + subtraction_cost,
        combinations * (search.additions + 2 * n_r) + subtraction_cost,
    )


def _count_streams_exhaustive(scheme: Streams, n_r: int) -> Complexity:
    """Count, for every word, the subtraction of each part's signal from y and one norm."""
    word_count = 2**scheme.eta
    counts = [complexity(part, n_r, "exhaustive") for part in scheme.parts]
    multiplications = sum(
        word_count // count.hypotheses * count.multiplications for count in counts
    )
    additions = sum(word_count // count.hypotheses * count.additions for count in counts)
    extra_norms = (len(counts) - 1) * word_count  # each part's count includes a norm
    return Complexity(
        word_count,
        multiplications - 2 * n_r * extra_norms,
        additions - (2 * n_r - 1) * extra_norms,
    )
