"""The textbook channels: Rayleigh fading, and Rician fading with correlation at both ends."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._kernels import fading
from .._utils.validation import (
    check_array,
    check_magnitude,
    check_real,
    make_read_only,
)
from ..codebook import Scheme
from ..codebook.base import check_scheme
from . import correlation
from .base import MAX_MATRIX, Channel, compute_rician_amplitudes, compute_statistics


@dataclass(frozen=True, eq=False, repr=False)
class Rayleigh(Channel):
    """The textbook channel: independent CN(0, 1) entries, with no path loss.

    Args:
        n_r: Receive antennas.
        csi_error: As for `Room`.
        pilot_energy: As for `Room`.

    >>> Rayleigh(n_r=2)
    Rayleigh(n_r=2)
    """

    n_r: int = 4
    _: KW_ONLY
    csi_error: float = 0.0
    pilot_energy: float | None = None

    def __post_init__(self) -> None:
        self._validate_receiver()

    def mean_gain_db(self, scheme: Scheme) -> float:
        return 0.0

    def _compute_statistics(self, scheme: Scheme) -> fading.Statistics:
        return self._create_statistics(scheme.n_t)


@dataclass(frozen=True, eq=False, repr=False)
class Rician(Channel):
    """Rician fading with Kronecker correlation, and no path loss.

    ``H = √(K/(K+1))·mean + √(1/(K+1))·R_r^½·W·R_t^½``, where W has independent CN(0, 1) entries.
    So for the scattered part S, ``E[S·Sᴴ] ∝ R_r`` and ``E[Sᴴ·S] ∝ R_t``. Matrices are used at
    their own scale.

    Args:
        n_r: Receive antennas.
        k_db: The Rician factor K. ``-inf`` is correlated Rayleigh fading, ``inf`` the mean alone.
        mean: Shape (n_r, n_t). None is all ones.
        tx_correlation: R_t: a number ρ from -1 to 1 for ρ^|i−j| along the columns of H (up to
            4096), or a Hermitian positive semidefinite matrix (n_t, n_t) (up to 1024).
        rx_correlation: R_r, likewise.
        csi_error: As for `Room`.
        pilot_energy: As for `Room`.

    >>> Rician(2, k_db=5, tx_correlation=0.7)
    Rician(n_r=2, k_db=5.0, mean=None, tx_correlation=0.7, rx_correlation=0.0)
    """

    n_r: int = 4
    k_db: float = 10.0
    mean: Any = None
    tx_correlation: Any = 0.0
    rx_correlation: Any = 0.0
    _: KW_ONLY
    csi_error: float = 0.0
    pilot_energy: float | None = None

    def __post_init__(self) -> None:
        self._validate_receiver()
        self._set_fields(k_db=check_real("k_db", self.k_db, -math.inf, math.inf))
        for name in ("tx_correlation", "rx_correlation"):
            self._set_fields(**{name: correlation.check_correlation(name, getattr(self, name))})
        self._check_shape("rx_correlation", (self.n_r, self.n_r), f"n_r = {self.n_r}")
        if self.mean is None:
            return
        mean = check_array("mean", self.mean, complex, MAX_MATRIX)
        if mean.ndim != 2 or len(mean) != self.n_r or not mean.size:
            raise ValueError(
                f"mean must have shape (n_r, n_t) = ({self.n_r}, n_t), got {mean.shape}"
            )
        if mean.any() or self.k_db == math.inf:
            check_magnitude("mean", mean)
        self._set_fields(mean=mean)
        self._check_shape("tx_correlation", (mean.shape[1],) * 2, f"a mean of shape {mean.shape}")

    def _check_shape(self, name: str, shape: tuple[int, ...], reason: str) -> None:
        actual_shape = np.shape(getattr(self, name))
        if actual_shape not in ((), shape):
            raise ValueError(f"{name} must have shape {shape} for {reason}, got {actual_shape}")

    def mean_gain_db(self, scheme: Scheme) -> float:
        return 10 * math.log10(compute_statistics(check_scheme(scheme), self).powers.mean())

    def _compute_statistics(self, scheme: Scheme) -> fading.Statistics:
        self._check_shape("mean", (self.n_r, scheme.n_t), repr(scheme))
        self._check_shape("tx_correlation", (scheme.n_t, scheme.n_t), repr(scheme))
        if scheme.n_t > correlation.MAX_SIDE and np.any(self.tx_correlation):
            raise ValueError(
                f"tx_correlation has a limit of n_t = {correlation.MAX_SIDE}, got {scheme.n_t} "
                f"for {scheme!r}"
            )
        return self._get_cached_statistics(scheme.n_t)

    @functools.lru_cache(maxsize=8)  # noqa: B019 (every job asks, and factoring takes time)
    def _get_cached_statistics(self, n_t: int) -> fading.Statistics:
        los, scatter = compute_rician_amplitudes(self.k_db)
        mean = los * (np.ones((self.n_r, n_t), complex) if self.mean is None else self.mean)
        scattered_powers = np.outer(
            correlation.get_diagonal(self.rx_correlation, self.n_r),
            correlation.get_diagonal(self.tx_correlation, n_t),
        )
        powers = abs(mean) ** 2 + scatter**2 * scattered_powers
        stats = self._create_statistics(
            n_t, los=los, scatter=scatter, rx_powers=np.ones(self.n_r), powers=powers
        )
        if scatter and np.any(self.rx_correlation):
            rx_matrix = correlation.build_matrix(self.rx_correlation, self.n_r)
            rx_powers, eigenvectors = correlation.compute_eigenvectors(rx_matrix)
            stats = stats._replace(rx_powers=rx_powers, rx_eigenvectors=eigenvectors)
            mean = eigenvectors.conj().T @ mean
        if scatter and np.any(self.tx_correlation):
            tx, sources, weights = correlation.factor_correlation(self.tx_correlation, n_t)
            stats = stats._replace(
                tx_correlation=tx, mixing_sources=sources, mixing_weights=weights
            )
        return stats._replace(matrices=make_read_only(mean[None]))
