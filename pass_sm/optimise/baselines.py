"""The links that `design` and `contest` compare, and the exact SNR of those with no index.

`feasible_schemes` lists every index scheme within a budget, and `ResourceBudget` lists the
shortlist of each contest entry. A transmitter that knows something of the UE's position serves it
from the nearest block of its array. All blocks are equal, so a link is simulated in a room of one
block's size.
"""

import copy
import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads each submodule on first use

from .._utils.validation import Floats, check_choice, check_integer, is_power_of_two
from ..bound import compute_log_mgf
from ..channel import Room
from ..channel.link import Link
from ..channel.room import Geometry
from ..codebook import GSM, QSM, SM, Scheme, Streams
from ..codebook.base import MAX_ETA
from ..codebook.gsm import count_index_bits
from ..results.estimate import Estimate
from ..simulation.executor import raise_if_cancelled
from .required_snr import FLOOR_RATIO, FLOOR_SPAN_DB, SEARCH_LIMIT_DB, create_limit_error

MAX_SIDE = 64
MAX_CANDIDATES = 5000
CONSTELLATIONS = "qam", "psk", "cross"
NOTHING = "nothing"
NEAREST = "nearest"
ROUGHLY = "roughly"
EXACTLY = "exactly"
KNOWLEDGE_LEVELS = NOTHING, NEAREST, ROUGHLY, EXACTLY

_ONE_PINCH_NAMES = {NOTHING: "one pinch", NEAREST: "selection", ROUGHLY: "following pinch"}
_HIGH_ETA = 8  # below it, pinches are better used to cover the room than to add index bits
_MAX_SHORTLIST_M = 1024  # a larger cross constellation is slow to detect
_MAX_DISTINCT_A_P = 4  # larger counts of active pinches share one variant
_compute_legendre_rule = functools.cache(np.polynomial.legendre.leggauss)


def feasible_schemes(
    eta: int,
    max_n_wg: int,
    max_n_p: int,
    max_m: int = 1024,
    *,
    constellations: str | Iterable[str] = "qam",
) -> list[Scheme]:
    """List every SM, GSM and QSM scheme that carries exactly `eta` bits within the limits.

    Array sizes need not be powers of two. A GSM scheme that is SM is listed once, as SM.

    Args:
        eta: The bits per channel use, up to 20.
        max_n_wg: The most waveguides, up to 64.
        max_n_p: The most pinches on each, up to 64.
        max_m: The largest constellation.
        constellations: Any of ``"qam"``, ``"psk"`` and ``"cross"``. Beside QAM, PSK starts at
            8 points, since the smaller ones are QAM.

    Returns:
        A list of schemes, which may be empty.

    >>> feasible_schemes(2, max_n_wg=2, max_n_p=1)[:2]
    [SM(n_wg=1, n_p=1, m=4), SM(n_wg=2, n_p=1, m=2)]
    """
    eta = check_integer("eta", eta, 1, MAX_ETA)
    max_n_wg = check_integer("max_n_wg", max_n_wg, 1, MAX_SIDE)
    max_n_p = check_integer("max_n_p", max_n_p, 1, MAX_SIDE)
    max_m = check_integer("max_m", max_m)
    names = check_constellations(constellations)

    def list_alphabets(index_bits: int, min_m: int = 1) -> list[tuple[int, str]]:
        m = 2**eta >> index_bits
        exists = {"qam": True, "psk": m > 4 or "qam" not in names, "cross": _has_cross(m)}
        return [(m, name) for name in names if min_m <= m <= max_m and exists[name]]

    schemes: list[Scheme] = []
    for n_wg, n_p in _iterate_shapes(max_n_wg, max_n_p):
        is_binary = is_power_of_two(n_wg * n_p)
        for a_wg, a_p in _iterate_shapes(n_wg, n_p):
            for m, name in list_alphabets(
                count_index_bits(n_wg, a_wg) + count_index_bits(n_p, a_p)
            ):
                if is_binary and a_wg == a_p == 1:
                    schemes.append(SM(n_wg, n_p, m, constellation=name))
                else:
                    schemes.append(GSM(n_wg, n_p, a_wg, a_p, m, constellation=name))
        if is_binary and n_wg > 1:
            for m, name in list_alphabets(count_index_bits(n_wg * n_p**2 // 2, 1), min_m=4):
                schemes.append(QSM(n_wg, n_p, m, constellation=name))
        if len(schemes) > MAX_CANDIDATES:
            raise ValueError(
                f"max_n_wg = {max_n_wg} and max_n_p = {max_n_p} allow more than the limit of "
                f"{MAX_CANDIDATES} schemes; lower them"
            )
    return schemes


def _iterate_shapes(max_rows: int, max_columns: int) -> Iterator[tuple[int, int]]:
    return itertools.product(range(1, max_rows + 1), range(1, max_columns + 1))


def _has_cross(m: int) -> bool:
    return m >= 32 and m.bit_length() % 2 == 0


def to_name_list(value: Any) -> list[Any]:
    """Convert one name or several to a list. An empty collection is kept, to fail validation."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    return list(value) or [value]


def check_constellations(constellations: object) -> list[str]:
    names = [n.lower() if isinstance(n, str) else n for n in to_name_list(constellations)]
    return sorted({check_choice("constellations", name, CONSTELLATIONS) for name in names})


class Transmitter(NamedTuple):
    """One configuration in a shortlist."""

    scheme: Scheme
    configuration: str
    rf_chains: int = 1
    switches: bool = False
    alamouti: bool = False  # then the scheme's two waveguides carry the code's two branches


class ResourceBudget(NamedTuple):
    """The knowledge of the UE and the hardware that every entry may use."""

    knows: str
    n_wg: int
    n_p: int
    rf_chains: int = 4
    position_error: float = 1.0

    @functools.lru_cache(maxsize=32)  # noqa: B019 (contests in many rooms share their shortlists)
    def create_shortlists(self, eta: int) -> dict[str, list[Transmitter]]:
        """Return the shortlist of each entry that this budget allows."""
        knows = self.knows
        waveguide_counts = [1, 2][: self.n_wg]
        beam_widths = [1]  # the pinches of a waveguide that radiate in phase
        if knows == EXACTLY:
            beam_widths = [self.n_p]
            shortlists = {"beam": [_create_beam(eta, self.n_p, n_wg) for n_wg in waveguide_counts]}
        else:
            shortlists = {_ONE_PINCH_NAMES[knows]: [_create_beam(eta)]}
        if knows == ROUGHLY and self.n_p > 1:  # a beam of more than two pinches would miss the UE
            beam_widths = [1, 2]
            shortlists["wide beam"] = [_create_beam(eta, 2)]
        if knows == NOTHING:
            waveguide_counts = [self.n_wg]
            if self.n_wg * self.n_p > 1:
                shortlists["all pinches"] = [_create_beam(eta, self.n_p, self.n_wg, "at once")]
        shortlists |= self._select_index_schemes(eta, waveguide_counts)
        if knows in (NEAREST, ROUGHLY) and eta >= _HIGH_ETA:  # distant waveguides add bits too
            full_array = self._select_index_schemes(eta, [self.n_wg])["GSM"]
            shortlists["GSM"] += [gsm for gsm in full_array if gsm.scheme.n_wg > 2]
        for count in 2, 4:
            if count > min(self.rf_chains, self.n_wg, eta):
                break
            rates = [(eta + k) // count for k in range(count)]
            shortlists[f"{count} streams"] = [
                _create_streams([_create_beam(rate, n_p) for rate in rates]) for n_p in beam_widths
            ]
            if knows == EXACTLY:
                continue
            if count == 2:
                shortlists["Alamouti"] = [_create_alamouti(eta, n_p) for n_p in beam_widths]
            parts = self._select_index_schemes(rates[0], [1])
            shortlists[f"{count} streams with an index"] = [
                _create_streams([_create_indexed(part.scheme, rate - rates[0]) for rate in rates])
                for part in parts["SM"] + parts["GSM"][:1]
            ]
        return {name: shortlist for name, shortlist in shortlists.items() if shortlist}

    def _select_index_schemes(
        self, eta: int, waveguide_counts: Sequence[int]
    ) -> dict[str, list[Transmitter]]:
        """Select the schemes of each family with the most index bits, and with the fewest."""
        is_placed = self.knows == EXACTLY
        max_m = 2**eta // 2
        schemes: list[Any] = feasible_schemes(
            eta, max(waveguide_counts), self.n_p, max_m, constellations=CONSTELLATIONS
        )
        # The first scheme of each variant is kept. Placed pinches add in phase, so they should
        # have many active. Otherwise the array should be small.
        schemes.sort(key=lambda scheme: -getattr(scheme, "a_p", 1) if is_placed else scheme.n_p)
        groups: dict[tuple[str, int], dict[Any, Any]] = defaultdict(dict)
        for scheme in schemes:
            family = type(scheme).__name__
            n_wg = scheme.n_wg
            variant: Any = scheme.m, scheme.constellation
            if family == "GSM":
                covers_room = eta < _HIGH_ETA and n_wg in waveguide_counts and not is_placed
                preferred_a_wg = n_wg - 1 if n_wg > 2 else n_wg
                if scheme.n_a == 1 or not (covers_room or scheme.a_wg == preferred_a_wg):
                    continue
                if covers_room:
                    variant += scheme.a_wg, 2 * scheme.a_p > scheme.n_p
                elif self.n_wg <= 2 and not is_placed:  # a longer row with fewer active may win
                    variant += (min(scheme.a_p, _MAX_DISTINCT_A_P),)
            is_compact = scheme.constellation == _select_constellation(scheme.m)
            # PSK has no low-energy points, at which an index is easily mistaken.
            is_useful_psk = (
                scheme.constellation == "psk" and scheme.m in (16, 32) and family != "QSM"
            )
            if scheme.m >= (4 if eta > 2 else 2) and (is_compact or is_useful_psk):
                groups[family, n_wg].setdefault(variant, scheme)

        shortlists: dict[str, list[Transmitter]] = {"SM": [], "GSM": [], "QSM": []}
        for (family, n_wg), variants in groups.items():
            orders = sorted({scheme.m for scheme in variants.values()})
            is_widest = n_wg in waveguide_counts or n_wg == max(n for f, n in groups if f == family)
            kept = orders[:3] if is_widest else []
            if is_placed or family == "QSM":
                kept = orders[:1]
            if n_wg <= 2 and not is_placed:
                kept.append(max_m)
            if (family, n_wg) != ("SM", 1):
                kept = [m for m in kept if m <= _MAX_SHORTLIST_M or (m == orders[0] and is_widest)]
            shortlists[family] += [
                _create_indexed(scheme)
                for _, scheme in sorted(variants.items())
                if scheme.m in kept
            ]
        return shortlists

    def create_block(self, transmitter: Transmitter, room: Room) -> Room:
        """Return the block that serves the UE. For `EXACTLY`, the caller places its pinches."""
        if self.knows == NOTHING:
            return room
        scheme = transmitter.scheme
        d_y = room.d_y * scheme.n_wg / self.n_wg
        if self.knows == NEAREST:
            return copy.replace(room, d_x=room.d_x * scheme.n_p / self.n_p, d_y=d_y)
        if self.knows == EXACTLY:
            return copy.replace(room, d_y=d_y)
        # An index needs pinches that the UE can distinguish, and a beam needs them in phase.
        row_length = min(2 * (room.d_z - room.ue_height), room.d_x)
        spacing = row_length / scheme.n_p if transmitter.switches else room.wavelength / room.n_g
        x_range = room.d_x / 2 - self.position_error, room.d_x / 2 + self.position_error
        return copy.replace(room, d_y=d_y, pinch_spacing=spacing, ue_area=(x_range, (0, d_y)))

    def compute_loss_db(self, block: Room, room: Room) -> float:
        """Return the mean power that offsets the waveguide's loss from `block` to the UE's."""
        if self.knows == ROUGHLY:
            offsets = ((np.arange(64) + 0.5) / 64 - 0.5) * room.d_x  # the midpoint rule
        else:
            offsets = np.linspace(0, room.d_x - block.d_x, math.ceil(room.d_x / block.d_x - 1e-9))
        return 10 * math.log10(np.mean(10 ** (room.waveguide_loss * offsets / 10)))

    def count_feedback_bits(self, scheme: Scheme, room: Room) -> int:
        """Count the bits of the UE's block, its interval of a strip, or its pose to λ/20 and 1°."""
        strip_count = math.ceil(self.n_wg / scheme.n_wg)
        message_counts = {
            NOTHING: 1,
            NEAREST: strip_count * math.ceil(self.n_p / scheme.n_p),
            ROUGHLY: strip_count * math.ceil(room.d_x / (2 * self.position_error)),
            EXACTLY: 360 * room.d_x * room.d_y / (room.wavelength / 20) ** 2,
        }
        return math.ceil(math.log2(max(message_counts[self.knows], 1)))


def _select_constellation(m: int) -> str:
    """Return the name of the most compact constellation of `m` points."""
    if m == 8:
        return "psk"
    return "cross" if _has_cross(m) else "qam"


def _format_configuration(scheme: Any, active_prefix: str = "") -> str:
    modulation = f"{scheme.m}-{scheme.constellation.upper()}"
    if scheme.m == 2:
        modulation = "BPSK"
    elif scheme.constellation == "cross":
        modulation = f"cross {scheme.m}-QAM"
    array = f"{scheme.n_wg} × {scheme.n_p} pinches" if scheme.n_t > 1 else "1 pinch"
    return f"{modulation} from {active_prefix}{array}"


def _create_beam(eta: int, n_p: int = 1, n_wg: int = 1, phasing: str = "in phase") -> Transmitter:
    """Create a transmitter with no index: all its pinches radiate the same symbol."""
    m = 2**eta
    constellation = _select_constellation(m)
    if n_wg * n_p == 1:
        sm = SM(1, 1, m, constellation=constellation)
        return Transmitter(sm, _format_configuration(sm))
    gsm = GSM(n_wg, n_p, n_wg, n_p, m, constellation=constellation)
    return Transmitter(gsm, f"{_format_configuration(gsm)} {phasing}")


def _create_alamouti(eta: int, n_p: int) -> Transmitter:
    """Create Alamouti's code on rectangular QAM, for which `compute_exact_snr` holds."""
    scheme = GSM(2, n_p, 2, n_p, 2**eta)
    configuration = f"{_format_configuration(scheme)}, coded across the two waveguides"
    return Transmitter(scheme, configuration, rf_chains=2, alamouti=True)


def _create_indexed(scheme: Any, extra_bits: int = 0) -> Transmitter:
    """Create the transmitter of an index scheme, with `extra_bits` more in each symbol."""
    if extra_bits:
        m = scheme.m << extra_bits
        scheme = copy.replace(scheme, m=m, constellation=_select_constellation(m))
    active = (
        f"{scheme.a_wg} × {scheme.a_p}" if isinstance(scheme, GSM) else 1 + scheme.is_quadrature
    )
    return Transmitter(scheme, _format_configuration(scheme, f"{active} of "), switches=True)


def _create_streams(parts: list[Transmitter]) -> Transmitter:
    counts = Counter(part.configuration for part in parts)
    configuration = ", and ".join(f"{count} × ({text})" for text, count in counts.items())
    scheme = Streams([part.scheme for part in parts])
    return Transmitter(scheme, configuration, rf_chains=len(parts), switches=parts[0].switches)


def compute_exact_snr(scheme: Scheme, room: Room, ber: float) -> Estimate:
    """Compute the SNR at which rectangular Gray QAM with no index reaches `ber`.

    Each waveguide is a branch of maximum-ratio combining, as in Alamouti's code. Craig's formula
    turns each Q into an integral of the MGF of the combined gain, which is averaged over the UE's
    pose and the blockage. The error is the change with a coarser grid of poses.
    """
    link = Link(scheme, room)
    fine = _solve_by_quadrature(link, room, ber, node_count=16)
    coarse = _solve_by_quadrature(link, room, ber, node_count=11)
    return Estimate(fine, math.hypot(fine - coarse, 0.01) if math.isfinite(fine) else math.inf)


def _solve_by_quadrature(link: Link, room: Room, ber: float, node_count: int) -> float:
    scheme = link.scheme
    array_gain_db = 2 * math.ceil(5 * math.log10(room.n_r * scheme.n_t))
    grid_db = np.arange(-30 - array_gain_db, 151, 2, dtype=np.float64) - link.gain_db
    azimuths = _list_azimuths(room, node_count)
    mgf = sum(_compute_mgf(scheme, room, grid_db, node_count, a) for a in azimuths) / len(azimuths)
    log_mgf = np.log(np.maximum(mgf, 1e-300))
    loglog_mgf = scipy.interpolate.PchipInterpolator(grid_db, np.log(-log_mgf))

    quadrature_levels = 2 ** (scheme.eta // 2)
    in_phase_levels = 2**scheme.eta // quadrature_levels
    weights = _compute_pam_weights(in_phase_levels)
    weights[: quadrature_levels - 1] += _compute_pam_weights(quadrature_levels)
    half_spacing = math.sqrt(3 / (in_phase_levels**2 + quadrature_levels**2 - 2))
    distances = np.arange(1, 2 * len(weights), 2)[:, None] * half_spacing
    angles, angle_weights = _compute_gauss_rule(0, math.pi / 2, 48)
    offsets_db = 20 * np.log10(distances / np.sin(angles))

    def compute_ber(snr_db: float) -> float:
        integrand = np.exp(-np.exp(loglog_mgf(np.clip(snr_db + offsets_db, *grid_db[[0, -1]]))))
        return weights @ (integrand @ angle_weights / 2) / scheme.eta

    max_snr_db = SEARCH_LIMIT_DB - link.gain_db
    if compute_ber(max_snr_db) <= ber:
        return scipy.optimize.brentq(
            lambda snr_db: compute_ber(snr_db) - ber, grid_db[0], max_snr_db, xtol=1e-3
        )
    last_ber = compute_ber(grid_db[-1])
    if last_ber > ber and compute_ber(grid_db[-1] - FLOOR_SPAN_DB) < FLOOR_RATIO * last_ber:
        return math.inf
    raise create_limit_error(link, ber)


def _compute_gauss_rule(low: float, high: float, node_count: int) -> tuple[Floats, Floats]:
    """Return the Gauss-Legendre nodes and weights of a mean over [low, high]."""
    nodes, weights = _compute_legendre_rule(node_count if high > low else 1)
    return low + (nodes + 1) / 2 * (high - low), weights / 2


def _compute_pam_weights(level_count: int) -> Floats:
    """Return w, such that Gray PAM with spacing 2d has Σ_i w[i]·Q((2i + 1)·d) bit errors."""
    labels = np.arange(level_count) ^ np.arange(level_count) >> 1
    bit_errors = np.bitwise_count(labels[:, None] ^ labels).astype(int)
    # Noise that passes boundary i + 1 moves the decision from i levels off to i + 1.
    increments = np.diff(bit_errors)
    return np.array([2 * np.trace(increments, i) / level_count for i in range(level_count - 1)])


def _list_azimuths(room: Room, max_count: int) -> Floats:
    """Return evenly spaced azimuths over 180°, a rotation that maps the array onto itself.

    The azimuth matters as far as the array's length is comparable with the distance to a pinch.
    """
    if room.ue is not None:
        return np.array(room.ue[2:])
    length = (room.n_r - 1) * room.antenna_spacing * room.wavelength
    relative_length = min(length / (room.d_z - room.ue_height) / 2, 1)
    count = math.ceil(max_count * relative_length) or 1
    return (np.arange(count) + 0.25) * math.pi / count


def _compute_mgf(
    scheme: Scheme, room: Room, grid_db: Floats, node_count: int, azimuth: float
) -> Floats:
    """Return the MGF of the combined gain at each SNR, averaged over the floor and the blockage."""
    low, high = room.ue_range
    x, x_weights = _compute_gauss_rule(low[0], high[0], node_count)
    y, y_weights = _compute_gauss_rule(low[1], high[1], node_count)
    poses = np.array(list(itertools.product(x, y, [azimuth])))
    geometry = Geometry(room, scheme)
    shape = len(poses), -1, scheme.n_wg, scheme.n_p
    moments: Any = geometry.compute_paths(geometry.rest_positions, poses)[:2]
    # Both are (antenna, 1, pose, waveguide, pinch), and the SNRs broadcast along the second axis.
    mean, variance = (a.reshape(shape).swapaxes(0, 1)[:, None] for a in moments)
    blockage = geometry.compute_blockage_probability(geometry.rest_positions, poses)
    blockage = blockage.reshape(shape)[:, 0]
    snr = 10 ** (grid_db[:, None, None] / 10) / scheme.n_t
    branch_mgf = 0.0
    for is_clear in itertools.product([1, 0] if room.blockage else [1], repeat=scheme.n_p):
        raise_if_cancelled()
        probability = np.where(is_clear, 1 - blockage, blockage).prod(axis=-1)
        log_mgf = compute_log_mgf(snr, abs(mean @ is_clear) ** 2, variance.sum(axis=-1))
        branch_mgf += probability * np.exp(log_mgf)
    return np.prod(branch_mgf, axis=-1) @ np.outer(x_weights, y_weights).ravel()
