"""Channels whose matrices the user supplies, and the validation of those matrices.

`Measured` takes a fixed set of matrices, and `Drawn` a function that draws them.
"""

import copy
import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import scipy

from .._kernels import fading
from .._utils import hashing
from .._utils.validation import MAX_ENTRIES, Complexes, Floats, check_array, check_magnitude, warn
from ..codebook import Scheme
from .base import MAX_MATRIX, MAX_N_R, Channel, Seed, check_sample_arguments
from .correlation import compute_array_gain_db
from .io.layout import suggest_axes

type SampleFunction = Callable[[int, int], Any]  # of the count and the seed

_PROBE_SIZE = 7  # an unlikely n_r or n_t, so that axes in the wrong order are detected
_MAX_BATCH_SIZE = 4096
_INDEPENDENCE_BATCHES = 32
_INDEPENDENCE_P_VALUE = 1e-9
_POWER_BATCHES = 64
_MAX_ROWS_OF_ONE_MATRIX = 16  # a taller 2-D array may hold one realisation in each row


@dataclass(frozen=True, eq=False, repr=False)
class Measured(Channel):
    """Your own channel matrices, from a measurement or a ray tracer.

    Each symbol meets one of them at random, so a result describes this set of matrices: its
    standard error does not cover how well the set stands for the site. A
    `PrecisionWarning` says when a result rests on the few worst matrices of 32 or more.

    Args:
        matrices: Shape (realisations, n_r, n_t), or one matrix (n_r, n_t). They are copied,
            and used at their own scale. `read_matrices` reads them from a file.
        csi_error: As for `Room`, relative to each entry's mean power over the realisations.
        pilot_energy: As for `Room`.

    >>> Measured(np.ones((100, 2, 8))).n_r
    2
    """

    matrices: Any
    _: KW_ONLY
    csi_error: float = 0.0
    pilot_energy: float | None = None

    def __post_init__(self) -> None:
        matrices = check_array("matrices", self.matrices, complex, MAX_ENTRIES)
        if matrices.ndim not in (2, 3) or not matrices.size:
            raise ValueError(
                f"matrices must have shape (realisations, n_r, n_t), got {matrices.shape}"
            )
        if matrices.shape[-2] > MAX_N_R:
            raise ValueError(
                f"matrices must have shape (realisations, n_r, n_t) with at most {MAX_N_R} "
                f"receive antennas, got {matrices.shape}{_suggest_reordering(matrices.shape)}"
            )
        if matrices.ndim == 2 and len(matrices) > max(_MAX_ROWS_OF_ONE_MATRIX, matrices.shape[1]):
            raise ValueError(
                f"matrices of shape {matrices.shape} is ambiguous. Pass matrices[None] for one "
                f"matrix of {len(matrices)} receive antennas, or matrices[:, None] if each row is "
                "a realisation for one antenna"
            )
        check_magnitude("matrices", matrices)
        self._set_fields(matrices=matrices.reshape(-1, *matrices.shape[-2:]))
        _warn_of_zeros(self.matrices)
        self._validate_receiver()

    @functools.cached_property
    def n_r(self) -> int:  # type: ignore[override]
        """Receive antennas."""
        return self.matrices.shape[1]

    def mean_gain_db(self, scheme: Scheme) -> float:
        return 10 * math.log10(np.vdot(self.matrices, self.matrices).real / self.matrices.size)

    def _compute_statistics(self, scheme: Scheme) -> fading.Statistics:
        if self.matrices.shape[2] != scheme.n_t:
            raise ValueError(
                f"matrices must have shape (realisations, n_r, {scheme.n_t}) for {scheme!r}, got "
                f"{self.matrices.shape}{_suggest_reordering(self.matrices.shape, scheme.n_t)}"
            )
        stats = self._create_statistics(
            scheme.n_t, is_varying=True, matrices=self.matrices, scatter=0.0
        )
        return stats._replace(powers=self._mean_powers) if self.csi_error else stats

    @functools.cached_property
    def _mean_powers(self) -> Floats:
        return np.mean(abs(self.matrices) ** 2, axis=0)


def _suggest_reordering(shape: tuple[int, ...], n_t: int = 0) -> str:
    """Return the remedy for axes in another order, if some order has `n_t` pinches."""
    axes = suggest_axes(shape, "numpy", n_t=n_t)
    if not axes:
        return ""
    return (
        ". Reorder the axes with np.moveaxis (MATLAB has realisations last), or name them in "
        f"read_matrices. For a file of this shape, give {axes}"
    )


def _warn_of_zeros(matrices: np.ndarray) -> None:
    """Warn once of the matrices that are all zero, and of all-zero columns in the others."""
    is_zero_column = ~matrices.any(axis=1)
    is_zero_matrix = is_zero_column.all(axis=1)
    column_count = np.count_nonzero(is_zero_column[~is_zero_matrix])
    if is_zero_column.any():
        warn(
            f"{np.count_nonzero(is_zero_matrix)} of the {len(matrices)} matrices are all zero, and "
            f"the others have {column_count} all-zero columns, as ray tracers write where they "
            "find no path. They are kept, and put a floor under the BER. To drop those matrices "
            "from an array H of shape (realisations, n_r, n_t), keep H[H.any(axis=1).all(axis=1)]"
        )


@dataclass(frozen=True)
class DrawRecord:
    """A summary of a function that draws. In a loaded curve it stands in for the function."""

    name: str
    digest: str  # of its code and of its draws
    n_r: int
    n_t: int
    gain_db: float
    gives_h_known: bool = False
    array_gain_db: float = field(default=0.0, repr=False)  # for one scheme

    def __call__(self, rng: np.random.Generator, n: int) -> Complexes:
        raise ValueError(
            f"this channel was loaded from a file, which holds the name of {self.name} and not "
            "its code; to draw from it, make it anew with Drawn(draw)"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Drawn(Channel):
    """Your own channel model: a function that draws new matrices for every symbol.

    Its errors are counted. Importance sampling and the union bound need the statistics of H, and
    refuse it. For a model that depends on the scheme's array, subclass `Channel`.

    Args:
        draw: ``draw(rng, n)`` returns `n` independent matrices, shape (n, n_r, n_t), at their own
            scale. It takes all its random numbers from `rng`, a `numpy.random.Generator`.
            Several threads may call it at once. It may return a pair ``(h, h_known)``: the
            signal goes through the first, and every detector gets the second.
        csi_error: As for `Room`, relative to each entry's mean power, which is estimated from up
            to 262 144 draws. A pair can hold any other error.
        pilot_energy: As for `Room`. Both errors add to `h_known`, if there is one.

    >>> def nakagami(rng, n, m=2):
    ...     power = rng.gamma(m, 1 / m, (n, 2, 4))
    ...     return np.sqrt(power) * np.exp(2j * np.pi * rng.random(power.shape))
    >>> Drawn(nakagami).n_r
    2
    """

    draw: Callable[[np.random.Generator, int], Any]
    _: KW_ONLY
    csi_error: float = 0.0
    pilot_energy: float | None = None

    def __post_init__(self) -> None:
        hashing.check_signature("draw", self.draw, "rng", "n")
        self._record: DrawRecord
        record = self._record_draws()
        self._set_fields(_record=record, n_r=record.n_r)
        self._validate_receiver()
        if record is not self.draw:
            _validate_randomness(record, self._draw_with_seed)

    @property
    def perfect_csi(self) -> bool:
        return super().perfect_csi and not self._record.gives_h_known

    def sample(self, scheme: Scheme, n: int, seed: Seed = 0) -> Any:
        _, n, rng = check_sample_arguments(scheme, self, n, seed)
        matrices = check_draws(self._record.name, self.draw(rng, n), n, self._record)
        return tuple(matrices) if self._record.gives_h_known else matrices[0]

    def mean_gain_db(self, scheme: Scheme) -> float:
        return self._record_draws().gain_db

    def _draw_with_seed(self, n: int, seed: int) -> Any:
        return self.draw(np.random.default_rng(seed), n)

    def _record_draws(self, scheme: Scheme | None = None) -> DrawRecord:
        if isinstance(self.draw, DrawRecord):
            return self.draw
        name = hashing.get_function_name(self.draw)
        return _create_record(name, self.draw, self._draw_with_seed, scheme)

    def _compute_statistics(self, scheme: Scheme) -> fading.Statistics:
        _check_pinch_count(self._record.name, self.n_r, self._record.n_t, scheme)
        return self._create_statistics(scheme.n_t)

    def _get_identity(self) -> dict[str, Any]:
        return self._get_arguments() | {"draw": self._record}

    def _format_argument(self, name: str, value: Any) -> str:
        if name == "draw":
            return f"<function {self._record.name} {self._record.digest[:6]}>"
        return repr(value)


def record_channel(channel: Channel, scheme: Scheme) -> DrawRecord:
    """Validate and summarise the draws of a custom channel, as its code is now."""
    if isinstance(channel, Drawn) and type(channel).sample is Drawn.sample:
        record = channel._record_draws(scheme)
        if record.digest != channel._record.digest:  # a global that it reads has changed
            _validate_randomness(record, channel._draw_with_seed)
        return record
    record = record_sample_method(channel, scheme)
    _validate_randomness(record, functools.partial(channel.sample, scheme))
    if record.gives_h_known and (channel.csi_error or channel.pilot_energy):
        attribute = "csi_error" if channel.csi_error else "pilot_energy"
        raise ValueError(
            f"{record.name} returns its own h_known, and the error of {attribute} would be added "
            "to it. If h_known holds that error already, give the attribute another name. To add "
            f"both, use Drawn(draw, {attribute}=...)"
        )
    # A mean_gain_db that is inherited from above `sample` describes another channel.
    namespaces = map(vars, type(channel).__mro__)
    if "mean_gain_db" in next(n for n in namespaces if "sample" in n or "mean_gain_db" in n):
        return copy.replace(record, gain_db=float(channel.mean_gain_db(scheme)))
    return record


def record_sample_method(channel: Channel, scheme: Scheme) -> DrawRecord:
    name = f"{type(channel).__name__}.sample"
    hashing.check_signature(name, channel.sample, "scheme", "n", "seed")
    return _create_record(name, channel, functools.partial(channel.sample, scheme), scheme)


def check_draws(name: str, result: Any, n: int, record: DrawRecord | None = None) -> Complexes:
    """Return H, or H and the receiver's H, as a new array (1 or 2, n, n_r, n_t)."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2 and np.ndim(result[0]) > 2
    parts = result if is_pair else [result]
    parts = [check_array(f"what {name} returns", part, complex) for part in parts]
    shape = (record.n_r, record.n_t) if record else parts[0].shape[1:]
    if len(shape) != 2 or 0 in shape or any(part.shape != (n, *shape) for part in parts):
        expected = (n, *shape) if record else f"({n}, n_r, n_t)"
        raise ValueError(
            f"{name} must return shape {expected} for n = {n}, or a pair (h, h_known) of that "
            f"shape, got {' and '.join(str(part.shape) for part in parts)}"
        )
    if record and is_pair != record.gives_h_known:
        raise ValueError(f"{name} must return a pair (h, h_known) at every call or at none")
    if shape[0] > MAX_N_R or math.prod(shape) > MAX_MATRIX:
        raise ValueError(
            f"{name} must return matrices of at most {MAX_N_R} rows and {MAX_MATRIX} entries, "
            f"got shape {parts[0].shape}"
        )
    return np.array(parts)


def _check_pinch_count(name: str, n_r: int, n_t: int, scheme: Scheme) -> None:
    if n_t != scheme.n_t:
        raise ValueError(
            f"{name} must return shape (n, n_r, {scheme.n_t}) for {scheme!r}, got (n, {n_r}, {n_t})"
        )


def _create_record(
    name: str, code: object, sample: SampleFunction, scheme: Scheme | None
) -> DrawRecord:
    digest = hashlib.sha256(str(hashing.compute_digest(code) or id(code)).encode())
    part_count, _, n_r, n_t = check_draws(name, sample(_PROBE_SIZE, 0), _PROBE_SIZE).shape
    if scheme:
        _check_pinch_count(name, n_r, n_t, scheme)
    record = DrawRecord(name, "", n_r, n_t, gain_db=0, gives_h_known=part_count == 2)
    n = min(_MAX_BATCH_SIZE, 2**20 // (n_r * n_t))
    matrices = check_draws(name, sample(n, 2), n, record)
    h = matrices[0]
    check_magnitude(f"what {name} returns", h)
    digest.update(matrices.tobytes())
    return copy.replace(
        record,
        digest=digest.hexdigest()[:20],
        gain_db=10 * math.log10(np.mean(abs(h) ** 2)),
        array_gain_db=compute_array_gain_db(scheme, h, np.zeros(n_t)) if scheme else 0.0,
    )


def _draw_batches(record: DrawRecord, sample: SampleFunction, n: int, seeds: Any) -> Any:
    return (check_draws(record.name, sample(n, seed), n, record) for seed in seeds)


def estimate_mean_powers(record: DrawRecord, sample: SampleFunction) -> Floats:
    """Estimate E|H[r, t]|² for each entry."""
    n = min(_MAX_BATCH_SIZE, max(2**17 // (record.n_r * record.n_t), 16))
    batches = _draw_batches(record, sample, n, range(_POWER_BATCHES))
    return np.mean([np.mean(abs(batch[0]) ** 2, axis=0) for batch in batches], axis=0)


def _validate_randomness(record: DrawRecord, sample: SampleFunction) -> None:
    """Refuse a function whose draws are not independent, or are not determined by the seed."""
    first, repeated, other = _draw_batches(record, sample, _PROBE_SIZE, (0, 0, 1))
    remedy = "Take all its random numbers from the rng or the seed that it is given"
    if not np.array_equal(first, repeated):
        raise ValueError(
            f"{record.name} gave different matrices for the same seed, so results would not "
            f"repeat and workers could duplicate each other's draws. {remedy}"
        )
    if np.array_equal(first, other) and (first != first[:, :1]).any():
        raise ValueError(
            f"{record.name} gave the same matrices for different seeds, so a run would reuse a few "
            f"of them and understate its error. {remedy}, or pass a fixed set to Measured"
        )
    n = min(128, max(4, 2**15 // (record.n_r * record.n_t)))
    batches = _draw_batches(record, sample, n, range(3, 3 + _INDEPENDENCE_BATCHES))
    features = np.array([_extract_features(batch) for batch in batches])
    # The Kruskal-Wallis test uses only ranks, so heavy tails cannot mislead it.
    is_varying = np.ptp(features, axis=(0, 1)) > 0
    p_values = scipy.stats.kruskal(*features[..., is_varying]).pvalue
    if np.any(p_values < _INDEPENDENCE_P_VALUE):
        raise ValueError(
            f"the draws of {record.name} are not independent: those of one call are more alike "
            "than those of different calls, so results would vary with the seed by more than their "
            "standard errors. They share a random value, such as one shadowing or one position "
            "for the whole batch. Give every random call a size= that starts with n"
        )


def _extract_features(matrices: Complexes) -> Floats:
    """Return (n, features): powers, some entries, and the correlation of neighbouring entries."""
    features = []
    for h in matrices[0], *(matrices[1:] - matrices[0]):
        entries = h.reshape(len(h), -1)
        correlations = [(h * np.roll(h, 1, axis).conj()).sum(axis=(1, 2)) for axis in (1, 2)]
        values = np.c_[entries[:, :: math.ceil(entries.shape[1] / 16)], *correlations]
        features += [np.linalg.norm(entries, axis=1), abs(values), values.real, values.imag]
    return np.column_stack(features)
