"""The interface of every channel, and the base class of a custom one."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from .._kernels import fading
from .._kernels.simd import create_stream, pack_tiles
from .._utils.hashing import Value
from .._utils.validation import (
    Floats,
    check_instance,
    check_integer,
    check_real,
    check_seed,
    check_size,
)
from ..codebook.base import Scheme, check_scheme
from .correlation import compute_array_gain_db

type Seed = int | np.random.Generator

MAX_N_R = 1024
MAX_MATRIX = 2**16  # n_r · n_t


class Channel(Value):
    """The interface of every channel, and the base class of your own.

    The built-in channels are Gaussian given their *state*: where the UE is, or which matrix is in
    use. Every symbol gets a new state and new fading.

    Your own needs only `sample`, and its errors are then counted. So are those of any subclass
    that overrides `sample`. Each call of `simulate` or the like first draws some thousands of
    matrices, to check them and to find n_r and the mean gain. If it has the attributes
    `csi_error` or `pilot_energy`, they act as those of `Drawn`, and `sample` must not return a
    pair.

    >>> class Keyhole(Channel):
    ...     def sample(self, scheme, n, seed=0):
    ...         w = np.random.default_rng(seed).normal(size=(n, 2 + scheme.n_t, 2)) @ [1, 1j]
    ...         return w[:, :2, None] * w[:, None, 2:] / 2
    >>> from pass_sm import SM, simulate
    >>> simulate(SM(1, 4, 4), Keyhole(), 10).method.tolist()
    ['monte-carlo']
    """

    if TYPE_CHECKING:
        n_r: int
    csi_error: float = 0.0
    pilot_energy: float | None = None

    @property
    def perfect_csi(self) -> bool:
        """Whether it has no `csi_error` and no `pilot_energy`, and no `draw` that gives a pair."""
        return not self.csi_error and self.pilot_energy is None

    @property
    def is_drawn(self) -> bool:
        """Whether H comes from your own `draw` or `sample`."""
        return type(self).sample is not Channel.sample

    def mean_gain_db(self, scheme: Scheme) -> float:
        """The mean of ``|H[r, t]|²`` in dB. For your own channel, that of up to 4096 draws.

        Pinches that add in phase bring more: see `Curve.received_snr_db`.

        Args:
            scheme: The scheme whose array of pinches it is.
        """
        from .custom import record_sample_method  # `custom` imports this module

        return record_sample_method(self, scheme).gain_db

    def sample(self, scheme: Scheme, n: int, seed: Seed = 0) -> Any:
        """Draw independent channel matrices, free of `csi_error` and of the pilots' error.

        Args:
            scheme: The scheme whose array of pinches it is.
            n: The number of matrices.
            seed: An integer or a `numpy.random.Generator`. Your own `sample` is given integers,
                and takes all its random numbers from ``np.random.default_rng(seed)``.

        Returns:
            Shape (n, n_r, n_t). Your own may return a pair ``(h, h_known)`` of that shape: the
            signal goes through the first, and every detector gets the second.

        >>> from pass_sm import SM, Room
        >>> Room().sample(SM(4, 8, 16), 1000, seed=0).shape
        (1000, 4, 32)
        """
        stats, n, rng = check_sample_arguments(scheme, self, n, seed)
        h = np.empty((n, stats.n_r, stats.n_t), complex)
        states = pack_tiles(draw_states(stats, rng, n))
        fading.sample_channel(stats, states, create_stream(rng), fading.Fading.create(stats), h)
        return h

    def _compute_statistics(self, scheme: Scheme) -> fading.Statistics:
        raise TypeError(f"{self!r} must draw H itself, in a method sample(self, scheme, n, seed=0)")

    def _validate_link(self, scheme: Scheme) -> None:
        """Check what must hold to compute with `scheme`, but not to open a saved curve."""

    def _create_statistics(self, n_t: int, **fields: Any) -> fading.Statistics:
        """Return Rayleigh fading at this channel's receiver, with `fields` replaced."""
        pilot_noise = 0.0 if self.pilot_energy is None else self.pilot_energy**-0.5
        stats = fading.Statistics(self.n_r, n_t, False, self.csi_error, pilot_noise=pilot_noise)
        return stats._replace(**fields)

    def _compute_array_gain_db(self, scheme: Scheme) -> float:
        stats = compute_statistics(scheme, self)
        rx_power = stats.rx_powers.mean() if len(stats.rx_powers) else 1
        tx_covariance = stats.tx_correlation if len(stats.tx_correlation) else np.ones(stats.n_t)
        scattered = stats.scatter**2 * rx_power * tx_covariance
        return compute_array_gain_db(scheme, stats.matrices, scattered)

    def _validate_receiver(self) -> None:
        self._set_fields(
            n_r=check_integer("n_r", self.n_r, 1, MAX_N_R),
            csi_error=check_real("csi_error", self.csi_error, 0, 100),
        )
        if self.pilot_energy is not None:
            energy = check_real("pilot_energy", self.pilot_energy, 1e-12, math.inf)
            self._set_fields(pilot_energy=None if math.isinf(energy) else energy)


def check_channel(channel: object) -> Channel:
    example = "a channel such as Room(), Rayleigh() or Measured(matrices)"
    return check_instance("channel", channel, Channel, example)


def compute_statistics(scheme: Scheme, channel: Channel) -> fading.Statistics:
    """Return the channel as the kernels read it. Raise `ValueError` if `scheme` does not fit."""
    if getattr(channel, "n_r", 0) * scheme.n_t > MAX_MATRIX:
        raise ValueError(
            f"n_r * n_t must be at most the limit of {MAX_MATRIX}, "
            f"got {channel.n_r} * {scheme.n_t} for scheme {scheme!r}"
        )
    return channel._compute_statistics(scheme)


def check_sample_arguments(
    scheme: Scheme, channel: Channel, n: int, seed: Seed
) -> tuple[fading.Statistics, int, np.random.Generator]:
    stats = compute_statistics(check_scheme(scheme), channel)
    channel._validate_link(scheme)
    n = check_integer("n", n)
    check_size(f"n = {n}", n * stats.n_r * stats.n_t, "draw in batches with different seeds")
    if not isinstance(seed, np.random.Generator):
        seed = check_seed(seed)
    return stats, n, np.random.default_rng(seed)


def draw_states(stats: fading.Statistics, rng: np.random.Generator, n: int) -> Floats:
    """Draw states (n, 3). Each takes three numbers from `rng` or none, so a run can skip ahead."""
    if len(stats.matrices) and stats.is_varying:
        return np.floor(rng.random((n, 3)) * [len(stats.matrices), 0, 0])
    if stats.low == stats.high:
        return np.tile(stats.low, (n, 1))
    return stats.low + rng.random((n, 3)) * np.subtract(stats.high, stats.low)


def compute_rician_amplitudes(k_db: float) -> tuple[float, float]:
    """Return √(K/(K+1)) and √(1/(K+1))."""
    log_k = k_db * math.log(10) / 10
    return math.sqrt(expit(log_k)), math.sqrt(expit(-log_k))
