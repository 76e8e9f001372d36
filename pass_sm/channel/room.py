"""The paper's room, and the geometry of a scheme's pinches in it.

A `ue` is (..., 3), for x, y and the azimuth, and `pinches` are (..., n_t, 3). The compiled
counterpart of `Geometry` is `_kernels/fading.py`.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import fading
from .._utils.validation import (
    Complexes,
    Floats,
    Integers,
    check_array,
    check_boolean,
    check_real,
    flatten_vector,
    format_value,
)
from ..codebook import GSM, Scheme
from ..codebook.base import check_scheme
from ..codebook.constellation import MAX_SIDE
from .base import MAX_MATRIX, Channel, compute_rician_amplitudes, compute_statistics
from .correlation import compute_array_gain_db

SPEED_OF_LIGHT = 299_792_458.0
_POSE_KEYS = "x", "y", "azimuth"
_ZIGZAG_RATIO = 5  # so that surveyed positions need not be exactly in line
_POSITION_TOLERANCE = 1e-6  # metres
_RELATIVE_TOLERANCE = 1e-12
_LENGTH_RANGE = 1e-6, 1e5
_RANGES = {
    "k_db": (-math.inf, math.inf),
    "d_x": _LENGTH_RANGE,
    "d_y": _LENGTH_RANGE,
    "d_z": _LENGTH_RANGE,
    "frequency": (1e6, 1e15),
    "n_g": (1, 100),
    "ue_height": (0, 1e5),
    "antenna_spacing": (0, 1e3),
    "path_loss_exponent": (0, 10),
    "waveguide_loss": (0, 100),
    "blockage": (0, 1e3),
}


class Paths(NamedTuple):
    """From each pinch to each receive antenna, with no blockage. All are (..., n_r, n_t)."""

    mean: Complexes
    variance: Floats
    length: Floats
    along_x: Floats  # the pinch's x less the antenna's


class Geometry:
    """A scheme's array of pinches in a room."""

    def __init__(self, room: Room, scheme: Scheme) -> None:
        self.room = room
        self.rest_positions = _compute_rest_positions(room, scheme)
        self.max_shift = max(float(self.rest_positions[:, 0].min()), 0.0) if room.follow else 0.0
        spacing = room.antenna_spacing * room.wavelength
        self.antenna_offsets = (np.arange(room.n_r) - (room.n_r - 1) / 2) * spacing

    def compute_pinch_positions(self, ue: ArrayLike) -> Floats:
        """Centre the pinches that follow abreast of the UE, as far as the walls allow."""
        shift = np.asarray(ue)[..., :1, None] - self.room.d_x / 2
        return self.rest_positions + shift.clip(-self.max_shift, self.max_shift) * [1, 0, 0]

    def compute_amplitude(self, x: Floats, d: Floats) -> Floats:
        """Return λ/(4π)·d^(-α/2), less the loss in x metres of waveguide."""
        room = self.room
        at_one_metre = room.wavelength / (4 * np.pi) * 10 ** (-room.waveguide_loss * x / 20)
        return at_one_metre * d ** (-room.path_loss_exponent / 2)

    def compute_paths(
        self, pinches: Floats, ue: ArrayLike, antenna: Integers | None = None
    ) -> Paths:
        """Return the paths, for which H is CN(mean, variance). `antenna` (...) selects one row."""
        offsets = (
            self.antenna_offsets[:, None]
            if antenna is None
            else self.antenna_offsets[antenna, None, None]
        )
        room = self.room
        los, scatter = compute_rician_amplitudes(room.k_db)
        x, y, z = np.moveaxis(pinches, -1, 0)[..., None, :]
        ue_x, ue_y, azimuth = np.moveaxis(np.asarray(ue), -1, 0)[..., None, None]
        dx = x - ue_x - offsets * np.cos(azimuth)
        dy = y - ue_y - offsets * np.sin(azimuth)
        d = np.sqrt(dx**2 + dy**2 + (z - room.ue_height) ** 2)
        amplitude = self.compute_amplitude(x, d)
        phase = np.exp(-2j * np.pi * (d + room.n_g * x) / room.wavelength)
        return Paths(los * amplitude * phase, (scatter * amplitude) ** 2, d, dx)

    def compute_distances(self, pinches: Floats, ue: ArrayLike) -> Floats:
        """Return the distance from each pinch to the UE's centre, (..., n_t)."""
        x, y, z = np.moveaxis(pinches, -1, 0)
        pose = np.asarray(ue)
        horizontal_squared = (pose[..., :1] - x) ** 2 + (pose[..., 1:2] - y) ** 2
        return np.sqrt(horizontal_squared + (z - self.room.ue_height) ** 2)

    def compute_blockage_probability(self, pinches: Floats, ue: ArrayLike) -> Floats:
        """Return 1 - exp(-βd) for each pinch, (..., n_t)."""
        return -np.expm1(-self.room.blockage * self.compute_distances(pinches, ue))


def validate_pinch_order(pinches: Floats) -> None:
    """Refuse positions (n_wg, n_p, 3) whose waveguides are straight only in the other order."""
    n_wg, n_p, _ = pinches.shape
    transposed = pinches.reshape(n_p, n_wg, 3).swapaxes(0, 1)
    spread, transposed_spread = (np.ptp(p[..., 1:], axis=1).max() for p in (pinches, transposed))
    if spread > _ZIGZAG_RATIO * transposed_spread + _POSITION_TOLERANCE:
        raise ValueError(
            f"pinches must be in the order of H's columns, one waveguide after another. As given, "
            f"the {n_wg} waveguides zigzag by up to {spread:.3g} m, and in the other order they "
            f"are straight. Sort the rows by y and then x, or pass "
            f"np.reshape(pinches, ({n_p}, {n_wg}, 3)).swapaxes(0, 1)"
        )


def _compute_rest_positions(room: Room, scheme: Scheme) -> Floats:
    if room.pinches is not None:
        if room.pinches.shape[:-1] not in ((scheme.n_t,), (scheme.n_wg, scheme.n_p)):
            raise ValueError(
                f"pinches must have shape ({scheme.n_t}, 3) or ({scheme.n_wg}, {scheme.n_p}, 3)"
                f" for {scheme!r}, got {room.pinches.shape}"
            )
        return room.pinches.reshape(-1, 3)
    x = _centre_positions("pinch_spacing", room.pinch_spacing, scheme.n_p, room.d_x)
    y = _centre_positions("waveguide_spacing", room.waveguide_spacing, scheme.n_wg, room.d_y)
    return np.stack(np.broadcast_arrays(x, y[:, None], room.d_z), axis=-1).reshape(-1, 3)


def _centre_positions(name: str, spacing: float | None, n: int, length: float) -> Floats:
    spacing = length / n if spacing is None else spacing
    if spacing * (n - 1) > length * (1 + _RELATIVE_TOLERANCE):
        raise ValueError(
            f"{name} must be at most {length / (n - 1):g} m to fit {n} in {length:g} m, "
            f"got {spacing:g}"
        )
    return length / 2 + (np.arange(n) - (n - 1) / 2) * spacing


@dataclass(frozen=True, eq=False, repr=False)
class Room(Channel):
    """The paper's room: waveguides on the ceiling, parallel to x and fed at x = 0.

    For a pinch at distance d from a receive antenna and x from its feed,
    ``H = λ/(4πd) · (√(K/(K+1))·exp(-j2πd/λ) + √(1/(K+1))·CN(0,1)) · exp(-j2π·n_g·x/λ)``.
    Path loss stays in H, so curves lie near 70 to 110 dB of transmit SNR. Lengths are in metres.

    Args:
        n_r: Receive antennas, in a horizontal line.
        k_db: The Rician factor K. ``inf`` is pure line of sight, ``-inf`` pure scattering.
        ue: ``(x, y, azimuth in radians)`` fixes the UE, as does a dict with those three keys.
            None draws all three for every symbol.
        d_x: The room's length, along the waveguides.
        d_y: Its width.
        d_z: Its height.
        frequency: The carrier, in Hz.
        n_g: The waveguides' effective refractive index.
        ue_height: The height of the UE.
        antenna_spacing: Between receive antennas, in wavelengths.
        path_loss_exponent: α in the amplitude λ/(4π)·d^(-α/2).
        waveguide_spacing: Centred in the room. None is d_y / n_wg.
        pinch_spacing: Centred in the room. None is d_x / n_p.
        pinches: Your own coordinates, shape (n_t, 3) or (n_wg, n_p, 3), in place of the grid.
            They list one waveguide after another.
        follow: Centre each row of pinches abreast of the UE, as far as the walls allow.
        waveguide_loss: In dB per metre from the feed. 0.08 is usual.
        blockage: β per metre. A pinch keeps its line of sight to the whole UE with probability
            exp(-βd), independently of the others. Its scattered part always remains.
        csi_error: The receiver detects with H + E. E is Gaussian, with this variance relative
            to each entry's mean power at the UE's position, whatever the SNR.
        pilot_energy: The receiver detects with an estimate of H from one pilot for each pinch, of
            this energy over E_s. Its error is CN(0, N_0 / (E_s·pilot_energy)), and so falls with
            the noise. The SNR does not charge for the pilots. None is no such error.
        ue_area: ``((x from, x to), (y from, y to))`` keeps a random UE inside this rectangle.

    >>> Room(k_db=5, waveguide_loss=0.08)
    Room(n_r=4, k_db=5.0, ue=None, waveguide_loss=0.08)
    """

    n_r: int = 4
    k_db: float = 10.0
    ue: tuple[float, float, float] | None = None
    _: KW_ONLY
    d_x: float = 20.0
    d_y: float = 20.0
    d_z: float = 3.0
    frequency: float = 5e9
    n_g: float = 1.4
    ue_height: float = 1.0
    antenna_spacing: float = 0.5
    path_loss_exponent: float = 2.0
    waveguide_spacing: float | None = None
    pinch_spacing: float | None = None
    pinches: Any = None
    waveguide_loss: float = 0.0
    blockage: float = 0.0
    csi_error: float = 0.0
    follow: bool = False
    pilot_energy: float | None = None
    ue_area: tuple[tuple[float, float], tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        self._validate_receiver()
        spacings = {
            name: _LENGTH_RANGE
            for name in ("waveguide_spacing", "pinch_spacing")
            if getattr(self, name) is not None
        }
        for name, limits in (_RANGES | spacings).items():
            self._set_fields(**{name: check_real(name, getattr(self, name), *limits)})
        if self.ue_height >= self.d_z:
            raise ValueError(f"ue_height must be below d_z = {self.d_z:g}, got {self.ue_height:g}")
        if self.ue_area is not None:
            self._set_fields(ue_area=self._check_area())
        if self.ue is not None:
            self._set_fields(ue=self._check_ue())
        self._set_fields(follow=check_boolean("follow", self.follow))
        if self.pinches is not None:
            if self.follow:
                raise ValueError(
                    "follow=True moves evenly spaced rows, and pinches fixes every position; "
                    "give pinch_spacing in place of pinches, or leave follow out"
                )
            if spacings:
                raise ValueError(f"give pinches or {next(iter(spacings))}, not both")
            self._set_fields(pinches=self._check_pinches())

    def _format_argument(self, name: str, value: Any) -> str:
        if name != "ue" or value is None:
            return repr(value)
        # Labelled, since the third number is easily mistaken for a height.
        return "dict(x={!r}, y={!r}, azimuth={!r})".format(*value)

    def _is_inside(self, x: Any, y: Any) -> Any:
        return (x >= 0) & (x <= self.d_x) & (y >= 0) & (y <= self.d_y)

    def _check_ue(self) -> tuple[float, ...]:
        pose: Any = self.ue
        if isinstance(pose, Mapping) and set(pose) == set(_POSE_KEYS):
            pose = [pose[key] for key in _POSE_KEYS]
        ue = flatten_vector(check_array("ue", pose, float)) + 0.0
        if ue.shape != (3,) or not self._is_inside(*ue[:2]):
            raise ValueError(
                f"ue must be (x, y, azimuth) inside the room, with x from 0 to {self.d_x:g} and "
                f"y from 0 to {self.d_y:g}, got {format_value(self.ue)}"
            )
        return tuple(ue.tolist())

    def _check_area(self) -> tuple[tuple[float, ...], ...]:
        area_text = format_value(self.ue_area)
        if self.ue is not None:
            raise ValueError(
                f"give ue, which fixes the UE, or ue_area, in which it is random, not both; got "
                f"ue={format_value(self.ue)} and ue_area={area_text}"
            )
        area = check_array("ue_area", self.ue_area, float) + 0.0
        if area.shape != (2, 2):
            raise ValueError(f"ue_area must be ((x from, x to), (y from, y to)), got {area_text}")
        if not (area[:, 0] < area[:, 1]).all():
            raise ValueError(
                f"ue_area is empty: in ((x from, x to), (y from, y to)) each 'from' must be below "
                f"its 'to', got {area_text}. For one position, use ue=(x, y, azimuth)"
            )
        walls = np.array([[self.d_x], [self.d_y]])
        limits = walls * (1 + _RELATIVE_TOLERANCE)  # the area may be rounded
        if (area < 0).any() or (area > limits).any():
            raise ValueError(
                f"ue_area must lie inside the room, with x from 0 to {self.d_x:g} and y from 0 to "
                f"{self.d_y:g}, got {area_text}"
            )
        return tuple(map(tuple, np.minimum(area, walls).tolist()))

    @property
    def ue_range(self) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
        """The least and the greatest (x, y, azimuth), between which the UE's state is uniform."""
        if self.ue is not None:
            return self.ue, self.ue
        x, y = self.ue_area or ((0.0, self.d_x), (0.0, self.d_y))
        return (x[0], y[0], 0.0), (x[1], y[1], 2 * math.pi)

    def _check_pinches(self) -> Floats:
        pinches = check_array("pinches", self.pinches, float, 3 * MAX_MATRIX)
        if pinches.ndim not in (2, 3) or pinches.shape[-1] != 3 or not pinches.size:
            raise ValueError(f"pinches must have shape (n_t, 3), got {pinches.shape}")
        x, y, z = pinches.reshape(-1, 3).T
        is_outside = ~(self._is_inside(x, y) & (z > self.ue_height) & (z <= self.d_z))
        if is_outside.any():
            raise ValueError(
                f"pinches must lie inside the {self.d_x:g} x {self.d_y:g} x {self.d_z:g} m room "
                f"and above the UE, got {pinches.reshape(-1, 3)[is_outside][0].tolist()}"
            )
        return pinches

    @property
    def wavelength(self) -> float:
        """λ in free space."""
        return SPEED_OF_LIGHT / self.frequency

    def pinch_positions(self, scheme: Scheme) -> Floats:
        """Return the coordinates of the scheme's pinches, (n_t, 3), in the order of H's columns.

        >>> from pass_sm import SM
        >>> Room().pinch_positions(SM(1, 2, 4))
        array([[ 5., 10.,  3.],
               [15., 10.,  3.]])
        """
        geometry = Geometry(self, check_scheme(scheme))
        self._validate_link(scheme)
        if not self.follow:
            return geometry.rest_positions
        if self.ue is None:
            raise ValueError(
                f"pinch_positions needs ue=(x, y, azimuth) with follow=True, got {self!r}: "
                "the pinches move with the UE"
            )
        # Rounding may put a pinch just outside the room.
        return geometry.compute_pinch_positions(self.ue).clip(0, [self.d_x, self.d_y, self.d_z])

    def moments(self, scheme: Scheme) -> tuple[Complexes, Floats]:
        """Return the mean and variance of H, each (n_r, n_t), for a fixed UE with no blockage."""
        if self.ue is None or self.blockage:
            raise ValueError(
                f"moments need ue=(x, y, azimuth) and blockage=0, got {self!r}: "
                "otherwise H is not Gaussian"
            )
        compute_statistics(check_scheme(scheme), self)
        return Geometry(self, scheme).compute_paths(self.pinch_positions(scheme), self.ue)[:2]

    def mean_gain_db(self, scheme: Scheme) -> float:
        return _compute_mean_gain_db(self, _get_cache_key(self, scheme))

    def _compute_array_gain_db(self, scheme: Scheme) -> float:
        """Average over a fixed UE's antennas, or over one antenna at each of up to 128² poses."""
        compute_statistics(scheme, self)
        geometry = Geometry(self, scheme)
        if self.ue is None:
            side = min(128, math.isqrt(2**21 // scheme.n_t))
            rng = np.random.default_rng(0)
            ue = _compute_grid_poses(self, side, rng.random((side**2, 3)))
            antenna = rng.integers(self.n_r, size=side**2)
        else:
            ue = np.tile(self.ue, (self.n_r, 1))
            antenna = np.arange(self.n_r)
        pinches = geometry.compute_pinch_positions(ue)
        mean, variance = (part[:, 0] for part in geometry.compute_paths(pinches, ue, antenna)[:2])
        los_probability = 1 - geometry.compute_blockage_probability(pinches, ue)
        variance = variance + abs(mean) ** 2 * los_probability * (1 - los_probability)
        return compute_array_gain_db(scheme, mean * los_probability, variance.mean(axis=0))

    def _validate_link(self, scheme: Scheme) -> None:
        if self.pinches is not None:
            validate_pinch_order(self.pinches.reshape(scheme.n_wg, scheme.n_p, 3))

    def _compute_statistics(self, scheme: Scheme) -> fading.Statistics:
        return self._get_cached_statistics(_get_cache_key(self, scheme))

    @functools.lru_cache(maxsize=32)  # noqa: B019 (rooms are small, and every job asks)
    def _get_cached_statistics(self, scheme: Scheme) -> fading.Statistics:
        geometry = Geometry(self, scheme)
        los, scatter = compute_rician_amplitudes(self.k_db)
        return self._create_statistics(
            scheme.n_t,
            is_varying=self.ue is None or bool(self.blockage),
            pinches=np.ascontiguousarray(geometry.rest_positions - [0, 0, self.ue_height]),
            antenna_offsets=geometry.antenna_offsets,
            wavelength=self.wavelength,
            n_g=self.n_g,
            path_loss_exponent=self.path_loss_exponent,
            attenuation=self.waveguide_loss * math.log(10) / 20,
            room_size=(self.d_x, self.d_y),
            max_shift=geometry.max_shift,
            los=los,
            scatter=scatter,
            blockage=self.blockage,
            low=self.ue_range[0],
            high=self.ue_range[1],
        )


def _get_cache_key(room: Room, scheme: Scheme) -> Scheme:
    """Return a small scheme with the same array, so that all of one size share a cache entry."""
    check_scheme(scheme)
    is_grid = room.pinches is None and max(scheme.n_wg, scheme.n_p) <= MAX_SIDE
    return _create_minimal_scheme(scheme.n_wg, scheme.n_p) if is_grid else scheme


@functools.lru_cache(maxsize=256)
def _create_minimal_scheme(n_wg: int, n_p: int) -> GSM:
    return GSM(n_wg, n_p, 1, 1, 2)


def _compute_grid_poses(room: Room, side: int, offsets: Floats) -> Floats:
    """Return a pose in each cell of a grid over `ue_range`. `offsets` are from 0 to 1."""
    low, high = room.ue_range
    cells = np.c_[*np.divmod(np.arange(side**2), side), np.zeros(side**2)]
    return low + (cells + offsets) / [side, side, 1] * np.subtract(high, low)


@functools.lru_cache(maxsize=256)  # a search for an SNR asks again at every step
def _compute_mean_gain_db(room: Room, scheme: Scheme) -> float:
    stats = compute_statistics(scheme, room)
    geometry = Geometry(room, scheme)
    poses = _compute_grid_poses(room, 1 if room.ue else 64, np.full(3, 0.5))
    path_count = len(poses) * stats.n_t
    power = 0.0
    for block in np.array_split(poses, max(1, path_count >> 20)):
        pinches = geometry.compute_pinch_positions(block)
        distances = geometry.compute_distances(pinches, block)
        gains = geometry.compute_amplitude(pinches[..., 0], distances) ** 2
        if room.blockage:
            gains *= 1 - stats.los**2 * geometry.compute_blockage_probability(pinches, block)
        power += gains.sum()
    return 10 * math.log10(max(power / path_count, 1e-300))
