"""Numbers that carry their error."""

import math
import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from .._utils.validation import Floats


class PrecisionWarning(UserWarning):
    """A result is less precise than was asked for. Its standard error says by how much."""


def _create_operator(rule: Callable[[float, float], tuple[float, float, float]]) -> Any:
    """Return an operator and its reflection, from a rule that gives f(a, b), ∂f/∂a and ∂f/∂b."""

    def apply(a: Any, b: Any) -> Any:
        a, b = (Estimate(float(x), 0.0) if isinstance(x, numbers.Real) else x for x in (a, b))
        if not (isinstance(a, Estimate) and isinstance(b, Estimate)):
            return NotImplemented
        value, slope_a, slope_b = rule(a.value, b.value)
        errors = (
            slope * x.stderr for slope, x in ((slope_a, a), (slope_b, b)) if slope and x.stderr
        )
        return Estimate(value, math.hypot(*errors))

    return apply, lambda self, other: apply(other, self)


def _differentiate_power(a: float, b: float) -> tuple[float, float, float]:
    value = math.pow(a, b)
    return value, b * math.pow(a, b - 1), value * math.log(a) if a > 0 else 0.0


@dataclass(frozen=True)
class Estimate:
    """A number with a standard error.

    Arithmetic carries the error along, to first order, and takes two estimates to be independent.
    `float`, `round`, ``<`` and ``>`` look at the value alone.

    Args:
        value: The number.
        stderr: Its standard error.

    >>> print(Estimate(95.3, 0.04) - Estimate(92.1, 0.03))
    3.2 ± 0.05
    >>> f"{2 * Estimate(47.567, 0.02) - 3:.1f}"
    '92.13 ± 0.04'
    """

    value: float
    stderr: float

    __add__, __radd__ = _create_operator(lambda a, b: (a + b, 1, 1))
    __sub__, __rsub__ = _create_operator(lambda a, b: (a - b, 1, -1))
    __mul__, __rmul__ = _create_operator(lambda a, b: (a * b, b, a))
    __truediv__, __rtruediv__ = _create_operator(lambda a, b: (a / b, 1 / b, -a / b / b))
    __pow__, __rpow__ = _create_operator(_differentiate_power)

    def __neg__(self) -> Estimate:
        return Estimate(-self.value, self.stderr)

    def __abs__(self) -> Estimate:
        return Estimate(abs(self.value), self.stderr)

    def __float__(self) -> float:
        return float(self.value)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __lt__(self, other: Any) -> bool:
        return self.value < other

    def __le__(self, other: Any) -> bool:
        return self.value <= other

    def __gt__(self, other: Any) -> bool:
        return self.value > other

    def __ge__(self, other: Any) -> bool:
        return self.value >= other

    def __str__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        fixed_point = re.fullmatch(r"(.*?)(?:\.(\d+))?([fF%])", spec)
        if not fixed_point:
            return f"{self.value:{spec or '.4g'}} ± {self.stderr:.2g}"
        options, precision, kind = fixed_point.groups()
        digits = int(precision or 6)  # Python's default
        shown_error = 100 * self.stderr if kind == "%" else self.stderr
        while shown_error > 0 and round(shown_error, digits) == 0:  # an error never reads as 0
            digits += 1
        return f"{self.value:{options}.{digits}{kind}} ± {self.stderr:,.{digits}{kind}}"


@dataclass(frozen=True)
class SampleStatistics:
    """Sums over independent samples of an error rate: symbols, draws of a sampler, or its runs.

    A sample is never one bit, so errors that come in bursts widen the standard error.
    """

    symbols: int = 0
    n: int = 0
    total: float = 0.0
    norm: float = 0.0  # √Σx², since Σx² itself would underflow below a BER of 1e-154
    max_total: float = 0.0  # what `total` would be if every trial had been an error
    max_sample: float = 0.0  # a bound on a sample that is too rare to have been drawn yet
    omitted: float = 0.0  # a bound on the part of the rate that is never sampled
    bound_total: float = 0.0  # `total` and `norm` of the union bound, from the same draws
    bound_norm: float = 0.0
    split_half_difference: float = 0.0  # Σ of each job's first half, less Σ of its second

    @classmethod
    def from_samples(cls, samples: Floats, symbols: int, max_total: float = 0.0) -> Self:
        scale = float(samples.max(initial=0)) or 1.0
        norm = scale * math.sqrt(((samples / scale) ** 2).sum())
        return cls(symbols, len(samples), float(samples.sum()), norm, float(max_total))

    def __add__(self, other: SampleStatistics) -> SampleStatistics:
        return SampleStatistics(
            symbols=self.symbols + other.symbols,
            n=self.n + other.n,
            total=self.total + other.total,
            norm=math.hypot(self.norm, other.norm),
            max_total=self.max_total + other.max_total,
            max_sample=max(self.max_sample, other.max_sample),
            omitted=max(self.omitted, other.omitted),
            bound_total=self.bound_total + other.bound_total,
            bound_norm=math.hypot(self.bound_norm, other.bound_norm),
            split_half_difference=self.split_half_difference + other.split_half_difference,
        )

    @property
    def mean(self) -> float:
        return self.total / self.n

    @property
    def effective_sample_size(self) -> float:
        """(Σx)² / Σx²: the number of equal samples that would be as informative."""
        return (self.total / self.norm) ** 2 if self.total else 0.0

    def _compute_relative_errors(self) -> tuple[float, float, float]:
        """Return those of the samples' spread, of one more `max_sample`, and of `omitted`."""
        if not self.total or self.n < 2:
            return 1.0, 0.0, 0.0
        spread = math.sqrt(max(self.n / self.effective_sample_size - 1, 0) / (self.n - 1))
        undrawn = min(self.max_sample / self.total, 1e9)
        return spread, undrawn, min(self.omitted / self.total, 1e9) * self.n

    @property
    def rel_error(self) -> float:
        return math.hypot(*self._compute_relative_errors())

    @property
    def has_inconsistent_halves(self) -> bool:
        """Whether the two halves of the samples differ by more than three standard errors."""
        return abs(self.split_half_difference) > 3 * self.rel_error * self.total

    def compute_required_growth(self, rel_error: float) -> float:
        """Return the factor by which the samples must grow to meet `rel_error`, if they can."""
        spread, undrawn, omitted = self._compute_relative_errors()
        allowed_variance = max(rel_error**2 - omitted**2, rel_error**2 / 4, 1e-100)
        # The root of a quadratic, since `spread` falls as 1 / √n and `undrawn` as 1 / n.
        half = spread**2 / allowed_variance / 2
        return half + math.sqrt(half**2 + undrawn**2 / allowed_variance) if self.total else math.inf

    @property
    def upper_limit(self) -> float:
        """At 95 %: an event that n samples all missed has a probability below 3 / n."""
        if not self.n:
            return 1.0
        missed = 3 * (self.max_total / self.n + self.max_sample) / self.n + self.omitted
        return min(1.0, self.mean * (1 + 3 * min(self.rel_error, 1)) + missed)
