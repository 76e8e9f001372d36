"""Rank links with and without an index, under one budget of hardware and of knowledge of the UE.

Each entry screens its shortlist from `baselines`, and new samples then measure its best
configuration. The criterion is an uncoded BER, or the outage of an ideal code (`CodedLink`).
"""

import copy
import functools
import math
from collections.abc import Collection, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads each submodule on first use
from tabulate import tabulate

from .._utils.validation import (
    MAX_SNR_DB,
    Floats,
    Integers,
    check_choice,
    check_instance,
    check_integer,
    check_real,
    check_size,
)
from ..channel import Room
from ..channel.link import bind_channel
from ..channel.room import Geometry
from ..codebook import SM, Scheme
from ..codebook.base import MAX_ETA
from ..detector.complexity import complexity
from ..detector.soft import compute_equivocation
from ..plain import gaussian
from ..results.estimate import Estimate
from ..simulation.executor import create_progress_bar, open_thread_pool, raise_if_cancelled
from ..simulation.options import Options
from .baselines import (
    EXACTLY,
    KNOWLEDGE_LEVELS,
    MAX_SIDE,
    NOTHING,
    ResourceBudget,
    Transmitter,
    compute_exact_snr,
    to_name_list,
)
from .placement import MAX_OPTIMISED_ETA, place_pinches
from .required_snr import (
    ROUGH_REL_ERROR,
    UNREACHABLE,
    SnrLimitError,
    SnrSearch,
    SnrSearchResult,
    check_rel_error,
    check_target_ber,
    format_snr,
    warn_if_rel_error_missed,
)

TIE_DB = 0.5  # a shortlist often misses its family's best by nearly this much
_PAIRED_TEST_LEVEL = 0.01  # one-sided
_SCREENING_POSES = 3  # at which a shortlist's pinches are placed
_SCREENING_K_DB = 10  # a stronger line of sight is slow to simulate
_KRONECKER_STRIDES = 1.2207440846 ** -np.arange(1, 4)  # from the root of x⁴ = x + 1

# For CodedLink.
_FIRST_PASS_SYMBOLS = 2**13  # over all states
_SCREENING_SYMBOLS = 2**10
_MAX_STATE_SYMBOLS = 2**14
_NOISE_TOLERANCE_DB = 0.07
_MAX_SECANT_STEPS = 16
_MAX_STEP_DB = 6
_FINAL_STEP_DB = 0.3
_OUTAGE_DB = 1e9  # replaces an infinite SNR, which np.quantile cannot interpolate

_place_pinches_cached = functools.lru_cache(maxsize=256)(place_pinches)


@dataclass(frozen=True)
class Entry:
    """One kind of link in a `Contest`, as the best of its shortlist."""

    name: str
    """Such as ``"GSM"``, ``"selection"`` or ``"Alamouti"``."""
    configuration: str
    """Its constellation and its pinches, as waveguides × pinches on each."""
    scheme: Scheme
    """For Alamouti's code, this gives only the pinches and the constellation."""
    room: Room
    """The block of the room that serves the UE. If pinches are placed, it is the first pose's."""
    snr_db: Estimate
    """The transmit SNR that it needs. Over several poses, it is the mean of `by_pose`."""
    by_pose: tuple[float, ...]
    """The SNR at each pose, if the transmitter knows exactly where the UE is."""
    rf_chains: int
    switches: bool
    """Whether pinches are switched at the symbol rate."""
    feedback_bits: int
    """The bits that the UE reports when it moves."""
    operations: int
    """Real operations of exact ML for each symbol, from `complexity`."""

    def leads(self, other: Entry) -> bool:
        """Return whether it needs less SNR than `other`, by 0.5 dB and by three standard errors.

        Placed pinches are compared pose by pose. There, Wilcoxon's signed-rank test at 1 % replaces
        the three standard errors, or a paired t-test if there are fewer than seven poses.

        Args:
            other: An entry of any contest.
        """
        if math.isinf(other.snr_db.value):
            return math.isfinite(self.snr_db.stderr)
        lead = estimate_lead(self, other)
        if not TIE_DB < lead.value < math.inf:
            return False
        if not _is_paired(self, other):
            return lead.value > 3 * lead.stderr
        # One large gain inflates a t-test's standard error, but does not weaken a rank test.
        pose_count = len(self.by_pose)
        if 0.5**pose_count < _PAIRED_TEST_LEVEL:  # the smallest p-value of the rank test
            rank_test = scipy.stats.wilcoxon(self.by_pose, other.by_pose, alternative="less")
            return bool(rank_test.pvalue < _PAIRED_TEST_LEVEL)
        critical_t = scipy.special.stdtrit(pose_count - 1, 1 - _PAIRED_TEST_LEVEL)
        return bool(lead.value > critical_t * lead.stderr)


def _is_paired(entry: Entry, other: Entry) -> bool:
    return len(entry.by_pose) == len(other.by_pose) > 1


def estimate_lead(entry: Entry, other: Entry) -> Estimate:
    """Return the SNR in dB that `entry` saves over `other`, from paired poses if both have them."""
    if _is_paired(entry, other):
        return _estimate_mean(np.subtract(other.by_pose, entry.by_pose))
    return other.snr_db - entry.snr_db


@dataclass(frozen=True, repr=False)
class Contest:
    """The result of `contest`. ``result["GSM"]`` is an `Entry`, and ``print(result)`` a table.

    ``"GSM" in result`` tests for an entry, and iterating gives the entries.
    """

    entries: tuple[Entry, ...]
    """By ascending SNR."""

    def __getitem__(self, name: str) -> Entry:
        entries = {entry.name: entry for entry in self}
        return entries[check_choice("name", name, list(entries))]

    def __contains__(self, item: object) -> bool:
        return any(item in (entry, entry.name) for entry in self)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    @property
    def ranks(self) -> list[int]:
        """From 1. An entry ties with those of the rank before it, unless one of them `leads` it."""
        ranks = []
        rank = 1
        for index, entry in enumerate(self):
            if any(other.leads(entry) for other in self.entries[rank - 1 : index]):
                rank = index + 1
            ranks.append(rank)
        return ranks

    @property
    def winners(self) -> tuple[Entry, ...]:
        """The entries of rank 1. Several are a tie."""
        return self.entries[: self.ranks.count(1)]

    def rows(self) -> list[dict[str, Any]]:
        """Return one flat record for each entry, as ``pandas.DataFrame`` takes them."""
        fields = "rf_chains", "switches", "feedback_bits", "operations", "configuration"
        return [
            {"rank": rank, "name": entry.name}
            | {"snr_db": entry.snr_db.value, "stderr_db": entry.snr_db.stderr}
            | {field: getattr(entry, field) for field in fields}
            for rank, entry in zip(self.ranks, self, strict=True)
        ]

    def __repr__(self) -> str:
        rows = [
            {
                "rank": rank,
                "SNR, dB": format_snr(entry.snr_db, ".1f"),
                "chains": entry.rf_chains,
                "switches": "yes" if entry.switches else "no",
                "feedback": entry.feedback_bits,
                "operations": entry.operations,
                "entry": f"{entry.name}: {entry.configuration}",
            }
            for rank, entry in zip(self.ranks, self, strict=True)
        ]
        return tabulate(rows, headers="keys", tablefmt="plain", intfmt=",")


class Criterion(NamedTuple):
    """The target that every entry must reach, and the options of its measurement."""

    ber: float
    options: Options
    code_rate: float | None = None
    outage: float = 0.1
    pose_count: int = 8


def contest(
    eta: int,
    room: Room | None = None,
    knows: str = NOTHING,
    *,
    max_n_wg: int = 4,
    max_n_p: int = 8,
    rf_chains: int = 4,
    ber: float = 1e-5,
    code_rate: float | None = None,
    outage: float = 0.1,
    position_error: float = 1.0,
    poses: int = 8,
    only: Collection[str] | None = None,
    seed: int = 0,
    rel_error: float = ROUGH_REL_ERROR,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Contest:
    """Rank links with and without an index by the transmit SNR that they need, on equal terms.

    The entries are links with no index, SM, GSM, QSM, Alamouti's code, and two or four streams
    with and without an index. Each screens a shortlist of configurations, and new samples then
    measure its best. `design` searches all the index schemes instead. The book's last chapter
    gives the rules in full.

    Args:
        eta: The bits in each channel use, from 2 to 20, or to 14 if pinches are placed.
        room: None is the paper's. The receiver must know H, and the contest lays out the pinches.
        knows: What the transmitter knows of the UE. With ``"nothing"`` the pinches stay on an even
            grid. With ``"nearest"`` it uses the nearest block of that grid. With ``"roughly"``
            they also slide to within `position_error` of the UE. With ``"exactly"``,
            `place_pinches` places them for each of several poses.
        max_n_wg: The waveguides that are installed.
        max_n_p: The pinches on each.
        rf_chains: The most that an entry may use. QSM counts as one.
        ber: The target of uncoded links, averaged over the UE's position.
        code_rate: Judge coded links instead. The mutual information must then reach
            ``code_rate * eta`` at all but the fraction `outage` of the UE's poses.
        outage: From 0.05 to 0.5.
        position_error: For ``"roughly"``: the most that the pinches miss the UE by, in metres.
        poses: For ``"exactly"``. They are spread over the floor, and ranked by their mean SNR.
        only: The names of the entries to measure. None is all that the budget allows.
        seed: As for `simulate`.
        rel_error: Of the BER at the target. Fewer than four antennas make a curve flat, so they
            get up to three times that precision.
        executor: As for `simulate`. It runs the simulated BERs.
        progress: As for `simulate`.

    Returns:
        A `Contest`, with an `Entry` for each kind of link.

    >>> [entry.name for entry in contest(4, Room(n_r=1), rf_chains=2).winners]
    ['Alamouti']
    """
    room = Room() if room is None else check_instance("room", room, Room, "a Room")
    is_placed = check_choice("knows", knows, KNOWLEDGE_LEVELS) == EXACTLY
    eta = check_integer("eta", eta, 2, MAX_OPTIMISED_ETA if is_placed else MAX_ETA)
    reason = get_unsupported_reason(room, knows)
    if reason:
        raise ValueError(reason)
    position_error = check_real("position_error", position_error, 1e-6, math.inf)
    budget = ResourceBudget(
        knows=knows,
        n_wg=check_integer("max_n_wg", max_n_wg, 1, MAX_SIDE),
        n_p=check_integer("max_n_p", max_n_p, 1, MAX_SIDE),
        rf_chains=check_integer("rf_chains", rf_chains),
        position_error=min(position_error, room.d_x / 2),
    )
    rel_error = check_rel_error(rel_error)
    criterion = Criterion(
        ber=check_target_ber(ber),
        options=Options(seed=seed, rel_error=rel_error, executor=executor, progress=progress),
        code_rate=None if code_rate is None else check_real("code_rate", code_rate, 0.05, 0.95),
        outage=check_real("outage", outage, 0.05, 0.5),
        pose_count=check_integer("poses", poses, 2, 1000),
    )
    names = list(budget.create_shortlists(eta))
    if only is not None:
        selected = [check_choice("only", name, names) for name in to_name_list(only)]
        names = [name for name in names if name in selected]

    entries = []
    measurements = []
    with create_progress_bar(progress) as bar, open_thread_pool() as threads:
        measure = functools.partial(measure_entry, eta, budget, room, criterion)
        for entry, results in threads.map(measure, names):
            entries.append(entry)
            measurements += results
            bar.update(1 / len(names))
    warn_if_rel_error_missed(measurements, rel_error)
    return Contest(tuple(sorted(entries, key=lambda entry: entry.snr_db.value)))


def get_unsupported_reason(room: Room, knows: str) -> str:
    """Return why `contest` does not accept `room`, or an empty string if it does."""
    if room.is_drawn:
        return f"room must give the statistics of H, and {room!r} has a sample() of its own"
    fields = ["pinches", "follow", "csi_error", "pilot_energy"]
    if knows != NOTHING:
        fields += ["ue", "ue_area", "pinch_spacing", "waveguide_spacing"]
    changed = [f for f in fields if not np.array_equal(getattr(room, f), getattr(Room, f))]
    if changed:
        return (
            f"room must leave out {' and '.join(changed)} with knows={knows!r}, got {room!r}: the "
            "contest positions the pinches and the UE itself, and takes H to be known"
        )
    return ""


def measure_entry(
    eta: int, budget: ResourceBudget, room: Room, criterion: Criterion, name: str
) -> tuple[Entry, list[SnrSearchResult]]:
    """Return the best of the shortlist `name`, and the measurements of its SNR."""
    is_placed = budget.knows == EXACTLY
    seed = criterion.options.seed

    def create_rooms(transmitter: Transmitter, pose_count: int) -> list[Room]:
        """Return the block that serves the UE, once for each pose if its pinches are placed."""
        block = budget.create_block(transmitter, room)
        if not is_placed:
            return [block]
        poses = generate_poses(room, pose_count, seed)
        rooms = [copy.replace(block, ue=(x, y % block.d_y, azimuth)) for x, y, azimuth in poses]
        return [
            _place_pinches_cached(transmitter.scheme, r, criterion.ber, seed=seed, progress=False)
            for r in rooms
        ]

    def screen_transmitter(transmitter: Transmitter) -> float:
        try:
            rooms = create_rooms(transmitter, min(criterion.pose_count, _SCREENING_POSES))
            if is_placed:
                return sum(_get_snr(transmitter, r, criterion).snr_db.value for r in rooms)
            block = copy.replace(rooms[0], k_db=min(room.k_db, _SCREENING_K_DB))
            result = _get_snr(transmitter, block, criterion, is_screening=True)
        except SnrLimitError:
            return math.inf
        return result.snr_db.value + budget.compute_loss_db(block, room)

    shortlist = budget.create_shortlists(eta)[name]
    best = min(shortlist, key=screen_transmitter) if len(shortlist) > 1 else shortlist[0]
    rooms = create_rooms(best, criterion.pose_count)
    results = [_get_snr(best, block, criterion) for block in rooms]
    if is_placed:
        by_pose = tuple(result.snr_db.value for result in results)
        snr_db = _estimate_mean(by_pose)
    else:
        by_pose = ()
        snr_db = results[0].snr_db + budget.compute_loss_db(rooms[0], room)
    # Alamouti's receiver combines twice the antennas, and then detects each symbol alone.
    detection = (SM(1, 1, 2**eta), 2 * room.n_r) if best.alamouti else (best.scheme, room.n_r)
    entry = Entry(
        name=name,
        configuration=best.configuration,
        scheme=best.scheme,
        room=rooms[0],
        snr_db=snr_db,
        by_pose=by_pose,
        rf_chains=best.rf_chains,
        switches=best.switches,
        feedback_bits=budget.count_feedback_bits(best.scheme, room),
        operations=complexity(*detection, "ml").total,
    )
    return entry, results


def generate_poses(room: Room, count: int, seed: int) -> Floats:
    """Return (x, y, azimuth) of `count` UEs, from a randomly shifted Kronecker sequence."""
    low, high = np.array(room.ue_range)
    shift = np.random.default_rng(seed).random(3)
    return low + (shift + np.outer(range(count), _KRONECKER_STRIDES)) % 1 * (high - low)


def _estimate_mean(values: Any) -> Estimate:
    if not np.isfinite(values).all():
        return UNREACHABLE
    return Estimate(float(np.mean(values)), float(np.std(values, ddof=1)) / len(values) ** 0.5)


@functools.lru_cache(maxsize=8192)
def _get_cache_slot(*key: object) -> list[SnrSearchResult]:
    return []


def _get_snr(
    transmitter: Transmitter, room: Room, criterion: Criterion, is_screening: bool = False
) -> SnrSearchResult:
    """Cache `_measure_snr` across contests. The key omits the executor, which changes no number."""
    options = criterion.options
    if is_screening:
        options = copy.replace(options, rel_error=ROUGH_REL_ERROR)
    key = criterion._replace(options=copy.replace(options, executor=None, progress=False))
    slot = _get_cache_slot(transmitter, room, key, is_screening)
    if not slot:
        # Screening has its own draws, so that its selection bias does not enter the result.
        options = options.spawn_child(is_screening, hash(transmitter.scheme))
        slot.append(_measure_snr(transmitter, room, criterion, options, is_screening))
    return slot[0]


def _measure_snr(
    transmitter: Transmitter, room: Room, criterion: Criterion, options: Options, is_screening: bool
) -> SnrSearchResult:
    scheme = transmitter.scheme
    is_placed = room.pinches is not None
    if criterion.code_rate:
        pose_count = 32 if is_screening else 128
        pose_seed = criterion.options.seed + is_screening
        poses = generate_poses(room, 1 if is_placed else pose_count, pose_seed)
        coded_link = CodedLink(transmitter, room, poses, criterion.code_rate, options.seed)
        return SnrSearchResult(coded_link.estimate_outage_snr(criterion.outage, is_screening))
    # The quadrature over the floor cannot resolve the fringes of pinches that are far apart.
    is_compact = scheme.n_t == 1 or (room.pinch_spacing or math.inf) < room.wavelength
    is_square_qam = scheme.eta % 2 == 0 and scheme.n_wg == 1 and not transmitter.switches
    if transmitter.alamouti or (is_square_qam and is_compact and scheme.n_p <= 2 and not is_placed):
        return SnrSearchResult(compute_exact_snr(scheme, room, criterion.ber))
    # Fewer than four antennas make the curve flat, so its BER needs more precision.
    scale = 1 if is_screening else min(room.n_r / 4, 1) ** 0.75
    search = SnrSearch(bind_channel(scheme, room), criterion.ber, options)
    return search.find(scale * (options.rel_error or ROUGH_REL_ERROR))


class CodedLink:
    """A link with an ideal code of rate `code_rate`, at each of some poses (n, 3).

    A code spans the fading, but not the pose or the blockage, which together are a *state*. Each
    state needs the SNR at which its mutual information reaches the rate, and the result is a
    quantile of those SNRs. Monte Carlo noise widens their spread, which would bias the quantile
    upwards. So the states near it are measured again with more symbols, until that is negligible.
    """

    def __init__(
        self, transmitter: Transmitter, room: Room, poses: Floats, code_rate: float, seed: int
    ) -> None:
        self.transmitter = transmitter
        self.code_rate = code_rate
        self.rng = np.random.default_rng(seed)
        entry_count = _MAX_STATE_SYMBOLS * room.n_r * transmitter.scheme.n_t
        check_size(f"n_r = {room.n_r}", entry_count, "use fewer antennas")
        geometry = Geometry(room, transmitter.scheme)
        blockage = geometry.compute_blockage_probability(geometry.rest_positions, poses)
        is_clear = self.rng.random(blockage.shape) >= blockage
        # With a fixed UE most states coincide, and are measured once.
        states, self.state_indices = np.unique(np.c_[poses, is_clear], axis=0, return_inverse=True)
        mean, self.variance, *_ = geometry.compute_paths(geometry.rest_positions, states[:, :3])
        self.mean = mean * states[:, None, 3:]

    def estimate_outage_snr(self, outage: float, is_screening: bool = False) -> Estimate:
        """Return the SNR in dB that serves all but the fraction `outage` of the poses."""
        state_count = len(self.mean)
        total_symbols = _SCREENING_SYMBOLS if is_screening else _FIRST_PASS_SYMBOLS
        symbol_counts = np.full(state_count, total_symbols // state_count)
        snr_db, stderr = self._solve_snr(np.arange(state_count), symbol_counts[0])
        while True:
            quantile = _estimate_quantile(snr_db[self.state_indices], outage)
            if math.isinf(quantile.stderr):
                return quantile
            # Noise σ shifts a quantile by about σ² / 10 of its sampling error, and at most by σ.
            bias_db = stderr**2 / (10 * quantile.stderr + stderr + 1e-12)
            distance_db = abs(snr_db - quantile.value)
            is_near = distance_db <= 2 * stderr + quantile.stderr
            is_noisy = bias_db > max(quantile.stderr / 3, _NOISE_TOLERANCE_DB)
            is_pending = is_near & is_noisy & (symbol_counts < _MAX_STATE_SYMBOLS)
            if is_screening or not is_pending.any():
                return quantile + Estimate(0.0, bias_db[distance_db.argmin()])
            for state in np.argwhere(is_pending):
                symbol_counts[state] = np.minimum(4 * symbol_counts[state], _MAX_STATE_SYMBOLS)
                count = symbol_counts[state].item()
                snr_db[state], stderr[state] = self._solve_snr(state, count, snr_db[state])

    def _solve_snr(
        self, states: Integers, n: int, start_db: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return each state's SNR in dB and its standard error, by secants on `n` new symbols.

        The SNR is infinite where the mutual information never reaches the rate.
        """
        scheme = self.transmitter.scheme
        rf_chains = self.transmitter.rf_chains
        shape = len(states), n
        fading = gaussian(self.rng, *shape, *self.mean.shape[1:])
        h = self.mean[states, None] + np.sqrt(self.variance[states, None]) * fading
        if self.transmitter.alamouti:  # each branch is received as if by separate antennas
            h = h.reshape(*shape, -1, scheme.n_p).sum(axis=-1, keepdims=True)
            h /= math.sqrt(scheme.n_t)
            scheme = SM(1, 1, 2**scheme.eta)
        sent = self.rng.integers(2**scheme.eta, size=shape)
        noise = gaussian(self.rng, *h.shape[:3])
        signal = np.einsum("pnrt,pnt->pnr", h, scheme.modulate(scheme.bits(sent)))

        def compute_surplus(active: Integers) -> tuple[Floats, Floats]:
            """Return the mutual information less the rate, in bits, and its standard error."""
            raise_if_cancelled()
            snr = 10 ** (snr_db[active] / 10)
            y = signal[active] + noise[active] / np.sqrt(snr)[:, None, None]
            symbols = sent[active].ravel(), np.concatenate(y), np.concatenate(h[active])
            lost_nats = compute_equivocation(scheme, *symbols, snr.repeat(n))
            lost_bits = lost_nats.reshape(-1, n) / math.log(2)
            surplus = (1 - self.code_rate) * scheme.eta - lost_bits.mean(axis=1)
            return surplus, lost_bits.std(axis=1) / math.sqrt(n)

        power = (abs(signal) ** 2).sum(axis=2).mean(axis=1)
        active = np.flatnonzero(power)  # a state with no path is an outage
        snr_db = np.full(len(states), math.inf)
        stderr = np.full(len(states), _FINAL_STEP_DB)
        if not active.size:
            return snr_db, stderr
        if start_db is None:
            gaussian_snr = 2 ** (self.code_rate * scheme.eta / math.sqrt(rf_chains))
            start_db = 10 * np.log10(gaussian_snr / power[active])
        snr_db[active] = start_db
        surplus, _ = compute_surplus(active)
        nominal_slope = rf_chains / 3  # bits for each dB
        # The first step is long enough to measure the slope.
        step_size = np.clip(abs(surplus) / nominal_slope, _FINAL_STEP_DB, _MAX_STEP_DB)
        step = -np.copysign(step_size, surplus)
        snr_db[active] += step
        for _ in range(_MAX_SECANT_STEPS):
            previous_surplus = surplus
            surplus, surplus_error = compute_surplus(active)
            slope = np.maximum((surplus - previous_surplus) / step, 1e-3)
            step = np.clip(-surplus / slope, -_MAX_STEP_DB, _MAX_STEP_DB)
            snr_db[active] += step
            stderr[active] = surplus_error / slope
            is_moving = abs(step) > _FINAL_STEP_DB
            active = active[is_moving]
            surplus = surplus[is_moving]
            step = step[is_moving]
            if not active.size:
                break
        snr_db[active] = math.inf
        return snr_db, stderr


def _estimate_quantile(snr_db: Floats, outage: float) -> Estimate:
    """Return the quantile at 1 - `outage`, with the standard error of an order statistic."""
    spread = math.sqrt(outage * (1 - outage) / len(snr_db))
    levels = np.clip(1 - outage + np.array([-spread, 0, spread]), 0, 1)
    quantiles = np.quantile(np.minimum(snr_db, _OUTAGE_DB), levels)
    low, value, high = np.where(quantiles > MAX_SNR_DB, math.inf, quantiles).tolist()
    return Estimate(value, (high - low) / 2 if math.isfinite(high) else math.inf)
