"""The SNR at which a scheme reaches a target BER.

The search interpolates the log-log BER, ln(-ln BER). Against the SNR in dB it is nearly linear both
in white noise and in fading, whereas log(BER) is strongly curved in white noise.
"""

import copy
import math
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from .._utils.validation import MAX_SNR_DB, Floats, check_real, warn
from ..channel import Channel
from ..channel.link import Link, bind_channel
from ..codebook import Scheme
from ..codebook.base import BITS, MAX_MONTE_CARLO_ETA, ErrorSpec
from ..results.curve import Curve, is_confirmed
from ..results.diagnostics import warn_if_few_matrices
from ..results.estimate import Estimate, PrecisionWarning
from ..simulation.importance_sampling import MAX_RECEIVED_SNR_DB, PairModel
from ..simulation.importance_sampling.tempering import draw_initial_particles
from ..simulation.monte_carlo import ErrorCountingSampler
from ..simulation.options import MAX_SYMBOLS, CustomDetector, Options
from ..simulation.selection import get_unsupported_reason
from ..simulation.simulate import compute_curves, create_ber_sweep

ROUGH_REL_ERROR = 0.3  # for screening many links
SEARCH_LIMIT_DB = MAX_RECEIVED_SNR_DB - 5
# A BER without a floor falls at least tenfold over this span, at a diversity order of one half.
FLOOR_SPAN_DB = 20
FLOOR_RATIO = 3
UNREACHABLE = Estimate(math.inf, math.inf)

_SECANT_REL_ERROR = 0.2  # of a secant's two points. They are the result if rel_error is as large
_SECANT_SLOPE_BIAS = 0.15  # the relative difference between a secant's slope and the tangent's
_BOUND_PAIRS = 2048
_MAX_STEPS = 30
_MAX_STEP_DB = 20
_LOGLOG_TOLERANCE = 0.08
_RARE_BER = 1e-4  # at or below it, importance sampling is chosen without a pilot run
_COUNTABLE_ERRORS = 1000


def required_snr(
    scheme: Scheme,
    channel: Channel,
    ber: float = 1e-5,
    *,
    seed: int = 0,
    rel_error: float = 0.05,
    max_symbols: int = MAX_SYMBOLS,
    detector: str | CustomDetector = "ml",
    list_size: int | None = None,
    errors: ErrorSpec = BITS,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the transmit SNR in dB at which the BER falls to `ber`, with its standard error.

    A coarse search locates the crossing, and new samples then measure the BER there to `rel_error`.
    The value is ``inf`` if the BER has a floor above the target. A missed `rel_error` gives a
    `PrecisionWarning`. `ValueError` is raised if the target lies past the search's limit, 105 dB
    of received SNR, if the BER is too flat or noisy there, or if tempering cannot confirm it.

    Args:
        scheme: As for `simulate`.
        channel: As for `simulate`.
        ber: The target, from 1e-100 to 0.3. With `errors`, it is that rate.
        seed: As for `simulate`.
        rel_error: Of the BER at the target.
        max_symbols: For each SNR that is tried.
        detector: As for `simulate`.
        list_size: As for `simulate`.
        errors: As for `simulate`.
        executor: As for `simulate`.
        progress: As for `simulate`.

    Returns:
        An `Estimate`, in dB.

    >>> from pass_sm import QSM, Room
    >>> 92.3 < required_snr(QSM(4, 8, 4), Room(), ber=1e-5).value < 92.7
    True
    """
    rel_error = check_rel_error(rel_error)
    options = Options(
        seed=seed,
        rel_error=rel_error,
        max_symbols=max_symbols,
        detector=detector,
        list_size=list_size,
        errors=errors,
        executor=executor,
        progress=progress,
    )
    link = bind_channel(scheme, channel, MAX_MONTE_CARLO_ETA)
    ber = check_target_ber(ber)
    result = SnrSearch(link, ber, options).find()
    if math.isfinite(result.snr_db.value) and math.isinf(result.snr_db.stderr):
        raise ValueError(
            f"the BER of {scheme!r} in {channel!r} is too flat or noisy near ber = {ber:g} to give "
            "an SNR, as it is close to an error floor; choose a higher ber, or raise max_symbols"
        )
    warn_if_rel_error_missed([result], rel_error, max_symbols)
    warn_if_few_matrices([(scheme, channel, errors, ber)])
    return result.snr_db


def estimate_snr_or_inf(scheme: Scheme, channel: Channel, ber: float, seed: int) -> float:
    """Return the required SNR to about 0.1 dB, or infinity if the search fails in any way."""
    search = SnrSearch(Link(scheme, channel), ber, Options(seed, rel_error=0.1, progress=False))
    try:
        snr_db = search.find().snr_db
    except SnrLimitError, UnconfirmedError:
        return math.inf
    return snr_db.value if math.isfinite(snr_db.stderr) else math.inf


def check_target_ber(ber: object) -> float:
    return check_real("ber", ber, 1e-100, 0.3)


def check_rel_error(rel_error: object) -> float:
    """Validate `rel_error`. Unlike `simulate`, a search does not accept None."""
    return check_real("rel_error", rel_error, 0, 1, strict=True)


class SnrSearchResult(NamedTuple):
    snr_db: Estimate
    rel_error: float = 0.0  # achieved, of the BER at that SNR


class SnrLimitError(ValueError):
    """The BER is still falling at the highest SNR that can be simulated."""


class UnconfirmedError(ValueError):
    """The BER at the target rests on tempering, and its two searches do not confirm it."""


def create_limit_error(link: Link, ber: float) -> SnrLimitError:
    return SnrLimitError(
        f"{link.scheme!r} in {link.channel!r} reaches ber = {ber:g} only past the search's limit "
        f"of {SEARCH_LIMIT_DB - link.gain_db:.0f} dB, which is {SEARCH_LIMIT_DB} dB at the "
        "receiver; choose a higher ber"
    )


def warn_if_rel_error_missed(
    results: list[SnrSearchResult], rel_error: float, max_symbols: int | None = None
) -> None:
    """Warn once if any search missed `rel_error`. Pass `max_symbols` if the caller can set it."""
    achieved = max((result.rel_error for result in results), default=0)
    if achieved <= rel_error:
        return
    outcome = f"was measured to {achieved:.3g}" if achieved < 1 else "is too flat or noisy to place"
    remedy = f", or raise max_symbols from {max_symbols:,}" if max_symbols else ""
    warn(
        f"the BER at the target {outcome}, short of rel_error = {rel_error:g}. Accept a larger "
        f"rel_error, choose a higher ber{remedy}",
        PrecisionWarning,
    )


def format_snr(snr_db: Estimate, spec: str) -> str:
    """Format a search's result for a table. "not reached" is an error floor."""
    if math.isinf(snr_db.value):
        return "not reached"
    return format(snr_db, spec) if math.isfinite(snr_db.stderr) else "not placed"


def _to_loglog(ber: Any) -> Any:
    return np.log(-np.log(np.minimum(ber, 0.6)))


def _compute_loglog_stderr(curve: Curve) -> Floats:
    return curve.stderr / curve.ber / np.exp(_to_loglog(curve.ber))


class _Tangent(NamedTuple):
    """A linear model of the log-log BER near the target."""

    slope: float
    slope_rel_error: float
    trust_radius_db: float


class SnrSearch:
    """A stochastic root search in three stages: locate the crossing, fit a secant, and refine."""

    def __init__(self, link: Link, ber: float, options: Options) -> None:
        self.link = link
        self.ber = ber
        self.options = options
        self.rng = np.random.default_rng(options.seed)
        self.model = PairModel(link, ErrorCountingSampler(link, options).errors)
        self.uses_monte_carlo = bool(get_unsupported_reason(self.model, options))
        self.target = _to_loglog(ber)
        self.max_snr_db = SEARCH_LIMIT_DB - link.gain_db
        self.max_rel_error = math.log(0.5 / ber) / 80  # the curve is flat near a BER of one half
        self.tangent: _Tangent | None = None
        self.crossing_db = math.inf  # the latest estimate that came with a tangent

    def find(self, rel_error: float | None = None) -> SnrSearchResult:
        """Estimate the crossing. A second call draws new samples, starting at the first result."""
        rel_error = rel_error or self.options.rel_error or _SECANT_REL_ERROR
        if self.tangent:
            result = self._refine(self.tangent, rel_error, max_attempts=3)
            result = result or self._fit_secant(self.crossing_db, rel_error, max_attempts=3)
        else:
            result = self._fit_secant(self._locate_by_bound(), rel_error, max_attempts=3)
        if result:
            return result
        snr_db = self._locate_by_simulation(max(_SECANT_REL_ERROR, rel_error))
        result = self._fit_secant(snr_db, rel_error, max_attempts=8)
        if result:
            return result
        if self._has_floor(is_unreached=math.isinf(snr_db)):
            return SnrSearchResult(UNREACHABLE)
        return SnrSearchResult(Estimate(snr_db, math.inf), rel_error=1.0)

    def _simulate(self, snr_db: list[float], rel_error: float, min_ber: float = 0.0) -> Curve:
        seed = int(self.rng.integers(2**63))
        options = copy.replace(self.options, seed=seed, rel_error=rel_error, min_ber=min_ber)
        points = np.clip(snr_db, -MAX_SNR_DB, MAX_SNR_DB)
        is_rare = self.ber <= _RARE_BER and not min_ber
        return compute_curves([create_ber_sweep(self.link, points, options, is_rare)], options)[0]

    def _locate_by_bound(self) -> float:
        """Return the SNR at which a small sample of the union bound crosses `ber`, or infinity."""
        if self.uses_monte_carlo or self.model.is_deterministic:
            return math.inf
        snr_db = np.arange(-self.link.gain_db - 15, self.max_snr_db, 6)
        # Q(x) is near exp(-2x²/3) / 3 in the range where most errors occur.
        factors = 10 ** (snr_db / 10) / 3
        _, weights = draw_initial_particles(self.model, 1, _BOUND_PAIRS, factors, self.rng)
        bound = np.maximum(weights.sum(axis=(1, 2)) / 3, 1e-300)
        return float(np.interp(self.target, _to_loglog(bound), snr_db, right=math.inf))

    def _locate_by_simulation(self, rel_error: float) -> float:
        """Bracket the crossing and narrow it by false position. Return its SNR, or infinity."""
        snr_db = 15 - self.link.gain_db
        low_db = high_db = low_residual = high_residual = math.inf
        for _ in range(_MAX_STEPS):
            point = self._simulate([snr_db], rel_error, self.ber / 10)
            ber = point.ber[0]
            is_limit = point.upper_limit[0]
            if is_limit and ber > self.ber:
                raise ValueError(
                    f"max_symbols = {self.options.max_symbols} is too few to see a BER of "
                    f"{self.ber:g} for {point.scheme!r} in {point.channel!r}; raise it to about "
                    f"{800 / self.ber:.0e}"
                )
            residual = self.target - _to_loglog(ber)
            if abs(residual) < _LOGLOG_TOLERANCE and not is_limit:
                break
            if residual > 0:
                low_db = snr_db
                low_residual = residual
            else:
                high_db = snr_db
                high_residual = residual
            width_db = high_db - low_db
            if math.isfinite(width_db):
                fraction = low_residual / (low_residual - high_residual)
                if width_db <= (0.5 if is_limit else 4):
                    return low_db + fraction * width_db
                snr_db = low_db + np.clip(fraction, 0.15, 0.85) * width_db
            elif snr_db >= self.max_snr_db:
                return math.inf
            else:  # in fading, a BER falls by n_r decades in at most 13 dB
                step_db = 1 + abs(math.log10(ber / self.ber)) * 13 / self.link.n_r
                step_db = math.copysign(np.clip(step_db, 2, _MAX_STEP_DB), residual)
                snr_db = min(snr_db + step_db, self.max_snr_db)
        return snr_db

    def _fit_secant(
        self, snr_db: float, rel_error: float, max_attempts: int
    ) -> SnrSearchResult | None:
        """Measure the slope from a point on each side of `snr_db`, and refine if required."""
        if math.isinf(snr_db):
            return None
        radius_db = max(1.5, 3 / self.link.n_r)
        precision = min(3 * rel_error, max(_SECANT_REL_ERROR, rel_error), 4 * self.max_rel_error)
        needs_refinement = rel_error < _SECANT_REL_ERROR
        # Counting errors far below the target would take too long.
        min_ber = self.ber / 20 if self.uses_monte_carlo else 0.0
        for _ in range(max_attempts):
            curve = self._simulate([snr_db - radius_db, snr_db + radius_db], precision, min_ber)
            left, right = _to_loglog(curve.ber)
            stderrs = _compute_loglog_stderr(curve)
            rise = right - left
            if curve.upper_limit.any():
                snr_db -= radius_db / 4
                radius_db /= 2
            elif rise < 3 * math.hypot(*stderrs):
                radius_db = min(2 * radius_db, _MAX_STEP_DB)
            else:
                slope = rise / (2 * radius_db)
                shift_db = (self.target - (left + right) / 2) / slope
                snr_db += np.clip(shift_db, -8 * radius_db, 8 * radius_db)
                if snr_db > self.max_snr_db:
                    return None
                if abs(shift_db) <= (1 if needs_refinement else 2) * radius_db:
                    break
        else:
            return None
        self.crossing_db = snr_db
        self.tangent = _Tangent(slope, math.hypot(*stderrs / rise, _SECANT_SLOPE_BIAS), radius_db)
        if needs_refinement:
            return self._refine(self.tangent, rel_error, _MAX_STEPS)
        # Average two interpolations: of the log-log BER, and of log(BER), which suits fading.
        left, right = np.log(curve.ber / self.ber)
        log_linear_db = curve.snr_db[0] + 2 * radius_db * left / (left - right)
        fraction = 0.5 + shift_db / (2 * radius_db)
        sampling_error = stderrs @ np.abs([1 - fraction, fraction]) / slope  # draws may be shared
        stderr = math.hypot(sampling_error, (log_linear_db - snr_db) / 2)
        return self._create_result(curve, (snr_db + log_linear_db) / 2, stderr)

    def _refine(
        self, tangent: _Tangent, rel_error: float, max_attempts: int
    ) -> SnrSearchResult | None:
        """Take Newton steps until the slope's error adds less than the sampling error."""
        slope, slope_rel_error, radius_db = tangent
        snr_db = self.crossing_db
        for _ in range(max_attempts):
            point = self._simulate([snr_db], min(rel_error, self.max_rel_error))
            if point.upper_limit[0]:
                break
            shift_db = (self.target - _to_loglog(point.ber[0])) / slope
            sampling_error = _compute_loglog_stderr(point)[0] / slope
            step_error = abs(shift_db) * slope_rel_error
            snr_db += np.clip(shift_db, -radius_db, radius_db)
            if step_error < sampling_error:
                self.crossing_db = snr_db
                return self._create_result(point, snr_db, math.hypot(sampling_error, step_error))
        return None

    def _create_result(self, curve: Curve, snr_db: float, stderr: float) -> SnrSearchResult:
        if not is_confirmed(curve):
            raise UnconfirmedError(
                f"the BER of {curve.scheme!r} in {curve.channel!r} near ber = {self.ber:g} is "
                f"unconfirmed: tempering's two searches disagree, or {self.options.max_symbols:,} "
                "symbols were too few for them. Try another seed, more symbols or a higher ber"
            )
        return SnrSearchResult(Estimate(float(snr_db), stderr), max(curve.stderr / curve.ber))

    def _has_floor(self, is_unreached: bool) -> bool:
        """Return whether the BER levels off above the target. Raise if it falls past the limit."""
        curve = self._simulate([self.max_snr_db - FLOOR_SPAN_DB, self.max_snr_db], rel_error=0.1)
        earlier_ber, last_ber = curve.ber
        if not is_unreached and (curve.upper_limit[-1] or last_ber < self.ber):
            return False
        is_level = earlier_ber < FLOOR_RATIO * last_ber
        if is_level and last_ber * self.options.max_symbols > _COUNTABLE_ERRORS:
            # A very weak path also gives a level BER, which falls once the noise is lower still.
            noiseless = self._simulate([MAX_SNR_DB], rel_error=0.1, min_ber=last_ber / FLOOR_RATIO)
            is_level = not noiseless.upper_limit[0] and noiseless.ber[0] > self.ber / 2
        if not is_level:
            raise create_limit_error(self.link, self.ber)
        return True
