"""The stopping rule: when an SNR point is finished, and how many symbols it asks for next.

A sweep may run far past the SNRs at which errors can be counted. There, a counted point with no
errors stops at `reduced_symbols`, and continues only if it is the lowest point or an adjacent one
has `_MIN_COUNTABLE_ERRORS`. Its limit is still 3 / n from its own n symbols. That holds at
95 % however n was chosen, since a rate p exceeds it only if the first 3 / p symbols were correct.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..results.estimate import SampleStatistics

MIN_EFFECTIVE_SAMPLES = 12  # a standard error from fewer is itself too uncertain to stop on
_MIN_COUNTABLE_ERRORS = 25  # as an effective sample size, which gives a standard error of 20 %
MIN_RATE = 1e-280  # smaller probabilities underflow
MIN_TEMPERING_RUNS = 32  # the fewest that give a standard error
_BUDGET_REDUCTION = 100  # so a point with a few errors in the full budget rarely has one in this
_MIN_GROWTH = 1.25  # of a point's symbols in one round
_MAX_GROWTH = 8
_OVERSHOOT = 1.15  # stopping at the first favourable round would understate the error


def can_stop_early(
    index: int, statistics: SampleStatistics, adjacent: Iterable[SampleStatistics] = ()
) -> bool:
    """Return whether the point at `index` of a sweep may stop at `reduced_symbols`."""
    is_countable = (other.effective_sample_size >= _MIN_COUNTABLE_ERRORS for other in adjacent)
    return not (index == 0 or statistics.total or any(is_countable))


@dataclass(frozen=True)
class StoppingRule:
    """A point is finished once it meets `rel_error` or `max_symbols`, or lies below `min_ber`."""

    rel_error: float | None
    max_symbols: int
    min_ber: float

    @property
    def reduced_symbols(self) -> int:
        """The reduced budget. With no `rel_error`, or with `min_ber`, it is the full one."""
        if self.rel_error is None or self.min_ber:
            return self.max_symbols
        return math.ceil(self.max_symbols / _BUDGET_REDUCTION)

    def get_completed_fraction(self, statistics: SampleStatistics, is_tempered: bool) -> float:
        """Return the fraction of a point's work that is done. At 1 it is finished."""
        if not is_tempered:
            is_final = statistics.upper_limit < max(self.min_ber, MIN_RATE)
        else:  # tempering proves no upper limit, and more runs cannot mend searches that disagree
            is_final = statistics.n >= MIN_TEMPERING_RUNS and (
                statistics.mean < MIN_RATE or statistics.has_inconsistent_halves
            )
        if is_final:
            return 1.0
        budget_fraction = statistics.symbols / self.max_symbols
        precision_fraction = 1 / self.compute_required_growth(statistics)
        return min(max(budget_fraction, precision_fraction), 1.0)

    def compute_required_growth(self, statistics: SampleStatistics) -> float:
        """Return the factor by which the samples must still grow to meet `rel_error`."""
        if self.rel_error is None or not statistics.total:
            return math.inf
        return max(
            statistics.compute_required_growth(self.rel_error),
            MIN_EFFECTIVE_SAMPLES / statistics.effective_sample_size,
        )

    def compute_batch_size(self, statistics: SampleStatistics, step: int, first_size: int) -> int:
        """Return the symbols that a point asks of the next round, as a multiple of `step`."""
        if not statistics.n:
            return first_size
        growth = _OVERSHOOT * self.compute_required_growth(statistics)
        if statistics.mean < self.min_ber:
            growth = min(growth, 1.01 * statistics.upper_limit / self.min_ber)
        growth = min(max(growth, _MIN_GROWTH), _MAX_GROWTH)
        return step * math.ceil(statistics.symbols * (growth - 1) / step)
