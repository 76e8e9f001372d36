"""Optimise the pinches' positions along their waveguides for a fixed UE.

The objective is the union bound in its Chernoff form: Σ_j e_ij·M_ij(-c), averaged over the words i.

Over metres a pinch's position sets its gain and its angle of arrival. Over centimetres it sets its
phase, which gives the bound a local minimum in every wavelength. So the search first treats each
phase as a free variable, then moves each pinch the few centimetres that give it that phase, and
ends with a descent on the true model.
"""

import copy
import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._kernels.pairs import CodewordTable, GradientBuffers, SignalMoments, add_gradient
from .._utils.validation import Complexes, Floats, Integers, check_instance, check_real, check_size
from ..channel import Room
from ..channel.link import Link, bind_channel
from ..channel.room import Geometry
from ..codebook import GSM, SM, Scheme
from ..codebook.constellation import compute_log2
from ..simulation.executor import (
    InlineExecutor,
    create_progress_bar,
    open_thread_pool,
    raise_if_cancelled,
)
from ..simulation.importance_sampling import compute_chernoff_factor
from ..simulation.options import Options
from .required_snr import check_target_ber, estimate_snr_or_inf

# A Chernoff sum, and its gradients by the mean H̄ and the variance σ² of H, both (n_r, n_t).
# The sum changes by Re Σ conj(mean_gradient)·dH̄ + Σ variance_gradient·dσ².
type SumAndGradients = tuple[float, Complexes, Floats]

MAX_OPTIMISED_ETA = 14  # the optimisers evaluate every pair of words, many times
MAX_PINCHES = 256
_START_SPACINGS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # in distances from the waveguide to the UE
_DRAW_COUNT = 24  # of the UE's position and the blockage, where they are random
_PAIR_BUDGET = 7e8  # pair evaluations, which set the number of starts and steps
_DRAW_OVERHEAD = 2e5  # Python's time to prepare one draw, in pair evaluations
_MIN_PARALLEL_PAIRS = 2**20
_PENALTY_WEIGHT = 30  # on pinches that are closer than the minimum spacing
_PERTURBED_FRACTION = 0.4  # of the phases, which are redrawn to leave a local minimum
_MIN_BLOCKAGE_RATE = 0.1  # rarer blockage is oversampled to this rate
_MIN_GAIN_DB = 0.05
_SNR_TOLERANCE_DB = 0.1
_BINS_PER_NEPER = 1000  # of squared distances


def place_pinches(
    scheme: Scheme,
    room: Room,
    ber: float = 1e-5,
    *,
    min_spacing: float | None = None,
    position_error: float = 0.0,
    seed: int = 0,
    progress: bool | None = None,
) -> Room:
    """Return the room with its pinches placed to need the least SNR for `ber` at its fixed UE.

    It minimises the union bound in its Chernoff form, with the room's waveguide loss and blockage.
    A pinch's number is only its column of H, so the numbers need not ascend along a waveguide. The
    search is local, from several starts. If it finds nothing better, the result has the room's
    original pinches.

    Args:
        scheme: Any scheme up to η = 14, on up to 256 pinches. `Streams` are all heard by the
            one UE, and all their bits count.
        room: With ``ue=(x, y, azimuth)``, and no estimation error.
        ber: The target.
        min_spacing: Between neighbours, in metres. None is half a wavelength.
        position_error: The standard deviation of the UE's x and of its y, in metres. The bound is
            averaged over it. With 0 the phases are tuned, and much of the gain is lost once the
            UE moves by a fraction of a wavelength.
        seed: Of the draws of blockage and position, and of the search's first phases.
        progress: As for `simulate`.

    Returns:
        A copy of the `Room`, with the coordinates in `pinches`.

    >>> from pass_sm import QSM
    >>> place_pinches(QSM(2, 2, 4), Room(ue=(7, 12, 0.5))).pinches.shape
    (4, 3)
    """
    link = bind_channel(scheme, check_instance("room", room, Room, "a Room with a fixed UE"))
    if room.ue is None:
        raise ValueError(
            f"room must have ue=(x, y, azimuth), got {room!r}: a placement suits one position; "
            "for a UE anywhere, use Room(follow=True, pinch_spacing=...)"
        )
    check_optimisable("place_pinches", link)
    ber = check_target_ber(ber)
    seed = Options(seed=seed, progress=progress).seed  # validates both
    if scheme.n_t > MAX_PINCHES:
        raise ValueError(f"scheme may have at most {MAX_PINCHES} pinches, got {scheme.n_t}")
    if min_spacing is None:
        min_spacing = room.wavelength / 2
    min_spacing = check_real("min_spacing", min_spacing, 0, math.inf)
    if min_spacing * (scheme.n_p - 1) > room.d_x:
        raise ValueError(
            f"min_spacing must be at most {room.d_x / (scheme.n_p - 1):g} m to fit {scheme.n_p} "
            f"pinches in {room.d_x:g} m, got {min_spacing:g}"
        )
    position_error = check_real("position_error", position_error, 0, max(room.d_x, room.d_y))

    with open_thread_pool() as threads, create_progress_bar(progress) as bar:
        search = _PlacementSearch(scheme, room, ber, min_spacing, position_error, seed, threads)
        layouts = search.find_layouts(bar)
        bar.n = 1
        search.draw_states(8 * _DRAW_COUNT)  # a validation set
        best_x = min(layouts, key=search.solve_snr)
        is_better = search.solve_snr(best_x) < search.solve_snr(search.initial_x) - _MIN_GAIN_DB
    unspaced = copy.replace(room, pinch_spacing=None, waveguide_spacing=None, follow=False)
    placed = copy.replace(unspaced, pinches=search.to_positions(best_x))
    original = copy.replace(unspaced, pinches=search.initial_positions)
    if is_better and not position_error:  # the bound can mislead where it is loose
        placed_snr_db = estimate_snr_or_inf(scheme, placed, ber, seed)
        is_better = placed_snr_db <= estimate_snr_or_inf(scheme, original, ber, seed)
    if is_better:
        return placed
    spacing = np.diff(search.initial_x[search.sort_columns(search.initial_x)]).min(initial=math.inf)
    if spacing < min_spacing * (1 - 1e-9):
        raise ValueError(
            f"min_spacing = {min_spacing:g} m allows nothing better than the room's own pinches, "
            f"which are {spacing:g} m apart; lower it to that"
        )
    return original


def check_optimisable(caller: str, link: Link) -> None:
    """Check that the optimiser `caller` can sum over the pairs of words of `link`."""
    scheme = link.scheme
    if scheme.eta > MAX_OPTIMISED_ETA:
        raise ValueError(
            f"scheme must have eta up to the limit of {MAX_OPTIMISED_ETA} for {caller}, got "
            f"{scheme.eta} for {scheme!r}"
        )
    link.require_perfect_csi(
        caller, "it minimises the union bound; optimise without it, and then simulate with it"
    )
    link.require_statistics(caller, "optimise for one of those that is like it, and then simulate")
    check_size(f"scheme {scheme!r}", 2**scheme.eta * max(scheme.n_t, link.n_r), "use fewer bits")


def list_representative_words(codebook: Complexes) -> Integers:
    """Return one codeword index for each class of rotational symmetry.

    A common phase changes no M_ij. So if a rotation by 90° or 180° maps the words onto each other,
    and only permutes and inverts their bits, one word in four or in two is enough.
    """
    words = np.arange(len(codebook))
    bit_indices = np.arange(compute_log2(len(codebook)))
    bits = words[:, None] >> bit_indices & 1
    probe = codebook @ np.exp(1j * np.arange(1, codebook.shape[1] + 1) ** 2)  # identifies a word
    for rotation in 1j, -1:
        rotated = np.empty_like(words)
        rotated[np.argsort((rotation * probe).real)] = np.argsort(probe.real)
        bit_masks = rotated[1 << bit_indices] ^ rotated[0]
        keeps_errors = np.array_equal(rotated ^ rotated[0], bits @ bit_masks)
        is_symmetry = abs(codebook[rotated] - rotation * codebook).max() < 1e-12
        if keeps_errors and is_symmetry and (rotated != words).all():
            orbits = words, rotated, rotated[rotated], rotated[rotated[rotated]]
            return np.unique(np.min(orbits, axis=0))
    return words


class _PairSum:
    """The Chernoff sum of any scheme. `rows` are the words i, each paired with every word j."""

    def __init__(self, scheme: Scheme) -> None:
        self.table = CodewordTable.create(scheme.codebook)
        self.rows = list_representative_words(scheme.codebook)
        self.term_count = len(self.rows) * 2**scheme.eta

    def evaluate(
        self, mean: Complexes, variance: Floats, rows: Integers, c: float
    ) -> SumAndGradients:
        mean_gradient: Any = np.zeros(mean.T.shape, complex)
        variance_gradient = np.zeros(mean.T.shape)
        moments = SignalMoments.create(self.table, mean, variance)
        buffers = GradientBuffers.create(self.table, len(mean))
        total = add_gradient(
            self.table, moments, rows, c, buffers, mean_gradient, variance_gradient
        )
        count = len(self.rows)
        return total / count, mean_gradient.T / count, variance_gradient.T / count


class _DistanceSum:
    """The Chernoff sum of a scheme with one pattern b, where x_i - x_j = (s_i - s_j)·b.

    M_ij then depends on |s_i - s_j|² alone. `rows` are narrow bins of that squared distance.
    """

    def __init__(self, scheme: SM | GSM) -> None:
        points = scheme.points
        sent = list_representative_words(points[:, None])
        strongest = abs(points).argmax()
        self.pattern = (scheme.modulate(scheme.bits(strongest)) / points[strongest]).real
        errors, weighted_squares = np.zeros((2, 64 * _BINS_PER_NEPER))  # from e^-50 to e^14
        for block in np.array_split(sent[:, None], 1 + len(sent) * scheme.m // 2**20):
            squares = (abs(points[block] - points) ** 2).ravel()
            bit_errors = np.bitwise_count(block ^ np.arange(scheme.m)).ravel()
            bins = (_BINS_PER_NEPER * (np.log(squares + 1e-20) + 50)).astype(int)
            errors += np.bincount(bins, bit_errors, len(errors))
            weighted_squares += np.bincount(bins, bit_errors * squares, len(errors))
        occupied = np.flatnonzero(errors)
        self.errors = errors[occupied] / len(sent)
        self.squared_distances = weighted_squares[occupied] / errors[occupied]
        self.term_count = len(occupied)
        self.rows = np.arange(self.term_count)

    def evaluate(
        self, mean: Complexes, variance: Floats, rows: Integers, c: float
    ) -> SumAndGradients:
        mu = mean @ self.pattern
        power = abs(mu) ** 2
        scale = c * self.squared_distances[rows, None]
        shrinkage = 1 / (1 + scale * (variance @ self.pattern**2))
        slope = -scale * shrinkage
        # Both factors are clamped against underflow, as in the kernel.
        terms = self.errors[rows] * np.exp(np.maximum(slope @ power, -300))
        terms *= np.maximum(shrinkage.prod(axis=1), 1e-130)
        mean_gradient = np.outer(2 * mu * (terms @ slope), self.pattern)
        variance_gradient = np.outer(terms @ (slope * (1 + slope * power)), self.pattern**2)
        return terms.sum(), mean_gradient, variance_gradient


class _Trial(NamedTuple):
    snr_db: float
    x: Floats
    phases: Floats


@dataclass
class _PlacementSearch:
    """A multi-start local search. A layout `x` holds each pinch's distance from its feed."""

    scheme: Scheme
    room: Room
    ber: float
    min_spacing: float
    position_error: float
    seed: int
    executor: Executor

    def __post_init__(self) -> None:
        scheme = self.scheme
        if isinstance(scheme, SM | GSM) and scheme.m == 2**scheme.eta:
            self.chernoff_sum: _DistanceSum | _PairSum = _DistanceSum(scheme)
        else:
            self.chernoff_sum = _PairSum(scheme)
        self.rng = np.random.default_rng(self.seed)
        self.geometry = Geometry(self.room, scheme)
        self.ue = np.array(self.room.ue)
        self.initial_positions = self.room.pinch_positions(scheme)
        self.initial_x = self.initial_positions[:, 0].copy()
        nearest = self.to_positions(np.full(scheme.n_t, self.ue[0]))
        self.waveguide_distances = self.geometry.compute_distances(nearest, self.ue)
        self.draw_states(_DRAW_COUNT)
        self.pair_count = len(self.poses) * self.chernoff_sum.term_count
        if self.pair_count <= _MIN_PARALLEL_PAIRS:
            self.executor = InlineExecutor()

    def sort_columns(self, x: Floats) -> Integers:
        """Return shape (n_wg, n_p): the columns of H on each waveguide, from the feed outwards."""
        order = np.argsort(x.reshape(-1, self.scheme.n_p), kind="stable")
        return order + np.arange(0, len(x), self.scheme.n_p)[:, None]

    def to_positions(self, x: Floats) -> Floats:
        return np.c_[x, self.initial_positions[:, 1:]]

    def draw_states(self, count: int) -> None:
        """Draw a Latin hypercube of the UE's position and of the uniforms that decide blockage."""
        if not self.position_error and not self.room.blockage:
            count = 1
        count = min(count, max(int(_PAIR_BUDGET / self.chernoff_sum.term_count), 8))
        uniforms = (self.rng.random((count, 2 + self.scheme.n_t)).argsort(axis=0) + 0.5) / count
        offsets = np.c_[scipy.special.ndtri(uniforms[:, :2]), np.zeros(count)]
        self.poses = self.ue + self.position_error * offsets
        self.blockage_uniforms = uniforms[:, 2:]

    def compute_blockage(self, x: Floats) -> tuple[Any, Floats]:
        """Return which pinches are clear in each draw, and the draws' weights."""
        count = len(self.poses)
        probability = self.geometry.compute_blockage_probability(self.to_positions(x), self.ue)
        oversampling = max(1, _MIN_BLOCKAGE_RATE / probability.mean()) if self.room.blockage else 1
        is_clear = self.blockage_uniforms >= oversampling * probability
        if oversampling == 1:
            return is_clear, np.full(count, 1 / count)
        # Every third draw has no blockage, and these carry the weight that the others lose.
        is_clear[::3] = True
        clear_count = len(is_clear[::3])
        weights = np.full(count, 1 / oversampling / (count - clear_count))
        weights[::3] = (1 - 1 / oversampling) / clear_count
        return is_clear, weights

    def _compute_phases(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the phase at the UE's centre in radians, and its derivative. x is (..., n_t)."""
        dx = x - self.ue[0]
        distance = np.hypot(dx, self.waveguide_distances)
        k = -2 * np.pi / self.room.wavelength
        return k * (distance + self.room.n_g * x), k * (dx / distance + self.room.n_g)

    def evaluate_bound(
        self, x: Floats, snr_db: float, blockage: tuple[Any, Floats], phases: Floats | None = None
    ) -> tuple[float, Floats, Floats, float]:
        """Return the log of the bound, and its derivatives by x, by free phases and by `snr_db`."""
        raise_if_cancelled()
        room = self.room
        is_clear, weights = blockage
        mean, variance, distance, dx = self.geometry.compute_paths(self.to_positions(x), self.poses)
        mean = mean * is_clear[:, None]
        attenuation = room.waveguide_loss * math.log(10) / 20
        log_gain_slope = -attenuation - room.path_loss_exponent / 2 * dx / distance**2
        phase_slope = -2 * np.pi / room.wavelength * (dx / distance + room.n_g)
        if phases is not None:
            centre_phases, centre_slope = self._compute_phases(x)
            mean = mean * np.exp(1j * (phases - centre_phases))
            phase_slope -= centre_slope

        c = compute_chernoff_factor(snr_db)
        rows = self.chernoff_sum.rows
        is_one_large_draw = len(weights) == 1 and self.pair_count > _MIN_PARALLEL_PAIRS
        chunks = np.array_split(rows, 2) if is_one_large_draw else [rows]
        futures = [
            [self.executor.submit(self.chernoff_sum.evaluate, *draw, chunk, c) for chunk in chunks]
            for draw in zip(mean, variance, strict=True)
        ]
        sums, mean_gradient, variance_gradient = (
            np.sum([[future.result()[k] for future in draw] for draw in futures], axis=1)
            for k in range(3)
        )

        total = weights @ sums
        scale = weights[:, None, None] / total
        log_mean_gradient = scale * mean_gradient.conj() * mean
        log_gain_gradient = log_mean_gradient.real + scale * 2 * variance_gradient * variance
        phase_gradient = -log_mean_gradient.imag
        x_gradient = log_gain_gradient * log_gain_slope + phase_gradient * phase_slope
        return (
            math.log(total / (8 * self.scheme.eta)),  # a PEP is about an eighth of its M(-c)
            x_gradient.sum(axis=(0, 1)),
            phase_gradient.sum(axis=(0, 1)),
            log_gain_gradient.sum() * math.log(10) / 20,
        )

    def solve_snr(
        self, x: Floats, phases: Floats | None = None, start_db: float | None = None
    ) -> float:
        """Return the SNR in dB at which the bound equals `ber`, by Newton's method in a bracket."""
        low = -Link(self.scheme, self.room).gain_db - 60
        high = low + 170
        snr_db = low + 80 if start_db is None else start_db
        blockage = self.compute_blockage(x)
        for _ in range(30):
            log_bound, *_, slope = self.evaluate_bound(x, snr_db, blockage, phases)
            residual = log_bound - math.log(self.ber)
            if residual > 0:
                low = snr_db
            else:
                high = snr_db
            step = np.clip(-residual / min(slope, -1e-9), -15, 15)
            if abs(step) < _SNR_TOLERANCE_DB:
                return snr_db + step
            if high - low < _SNR_TOLERANCE_DB / 5:
                break
            snr_db = snr_db + step if low < snr_db + step < high else (low + high) / 2
        return snr_db

    def find_layouts(self, bar: Any) -> list[Floats]:
        """Return the optimised layout and the two best starts. All keep the minimum spacing."""
        room = self.room
        n_t = self.scheme.n_t
        n_p = self.scheme.n_p
        evaluation_cost = self.pair_count + _DRAW_OVERHEAD * len(self.poses)
        evaluation_count = min(_PAIR_BUDGET / evaluation_cost, 44 * n_t)
        step_count = int(np.clip(evaluation_count / 8, 20, 60))
        trial_count = int(np.clip(evaluation_count / step_count - 4, 1, 30))

        # The starts are the room's layout, and evenly spaced rows that are centred on the UE.
        offsets = (np.arange(n_t) % n_p - (n_p - 1) / 2) * self.waveguide_distances.mean()
        spacings = _START_SPACINGS if self.pair_count < 2**25 else _START_SPACINGS[1:-1]
        starts = [self.initial_x, *(self.ue[0] + offsets * spacing for spacing in spacings)]
        starts = sorted(
            (self._project_layout(x, self.min_spacing) for x in starts), key=self.solve_snr
        )

        best = _Trial(math.inf, starts[0], starts[0])
        snr_db = self.solve_snr(starts[0]) - 3
        for index in range(trial_count):
            if index < 4:
                x = starts[index % 2]
                phases = self._compute_phases(x)[0] + self.rng.normal(0, 2 if index else 0.1, n_t)
            else:
                x = best.x
                is_perturbed = self.rng.random(n_t) < _PERTURBED_FRACTION
                phases = best.phases + is_perturbed * self.rng.uniform(-np.pi, np.pi, n_t)
            x, phases = self._minimise_bound(x, snr_db, step_count, self.min_spacing / 2, phases)
            trial = _Trial(self.solve_snr(x, phases, snr_db), x, phases)
            if trial.snr_db < best.snr_db:
                best = trial
            snr_db = best.snr_db
            bar.update(1 / (trial_count + 3))

        # One more guided wavelength between neighbours lets each pinch reach any phase.
        spacing = min(self.min_spacing + room.wavelength / room.n_g, room.d_x / n_p)
        spacing = max(self.min_spacing, spacing)
        x, phases = self._minimise_bound(best.x, snr_db - 0.3, 2 * step_count, spacing, best.phases)
        snr_db = self.solve_snr(x, phases, snr_db)
        x, _ = self._minimise_bound(
            self._match_phases(x, phases), snr_db, step_count, self.min_spacing
        )
        return [x, *starts[:2]]

    def _project_layout(self, x: Floats, spacing: float) -> Floats:
        """Return a layout close to `x` that keeps `spacing` and lies inside the room."""
        order = self.sort_columns(x)
        packed = spacing * np.arange(self.scheme.n_p)
        slack = np.maximum.accumulate(x[order] - packed, axis=1)
        projected = np.empty_like(x)
        projected[order] = np.clip(slack, 0, max(self.room.d_x - packed[-1], 0)) + packed
        return projected.clip(0, self.room.d_x)

    def _minimise_bound(
        self, x: Floats, snr_db: float, steps: int, spacing: float, phases: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Run L-BFGS-B on `x`, and on `phases` if they are free. Return both."""
        room = self.room
        n = len(x)
        # The unit of x is the length over which the bound changes.
        unit = room.wavelength / (2 * np.pi) if phases is None else room.d_z - room.ue_height
        x = self._project_layout(x, spacing)
        blockage = self.compute_blockage(x)

        def evaluate_objective(z: Floats) -> tuple[float, Floats]:
            log_bound, x_gradient, phase_gradient, _ = self.evaluate_bound(
                z[:n] * unit, snr_db, blockage, None if phases is None else z[n:]
            )
            order = self.sort_columns(z[:n])
            overlap = np.maximum(spacing / unit - np.diff(z[order]), 0)
            gradient = np.r_[x_gradient * unit, phase_gradient][: len(z)]
            gradient[order] += 2 * _PENALTY_WEIGHT * np.diff(overlap, prepend=0, append=0)
            return log_bound + _PENALTY_WEIGHT * (overlap**2).sum(), gradient

        start = x / unit if phases is None else np.r_[x / unit, phases]
        bounds = [(0, room.d_x / unit)] * n + [(None, None)] * (len(start) - n)
        z = scipy.optimize.minimize(
            evaluate_objective,
            start,
            jac=True,
            bounds=bounds,
            options={"maxfun": steps, "ftol": 1e-4},
        ).x
        return self._project_layout(z[:n] * unit, spacing), z[n:]

    def _match_phases(self, x: Floats, phases: Floats) -> Floats:
        """Return the layout nearest to `x` that has `phases`, within two wavelengths."""
        shifts = np.linspace(-2, 2, 401)[:, None] * self.room.wavelength
        positions = (x + shifts).clip(0, self.room.d_x)
        phase_errors = self._compute_phases(positions)[0] - phases
        costs = 4 * (1 - np.cos(phase_errors)) + abs(shifts) / shifts.max() / 4
        matched = x.copy()
        for columns in self.sort_columns(x):
            min_x = 0.0
            for column in columns:
                overlap_penalty = 100 * (positions[:, column] < min_x)
                matched[column] = positions[np.argmin(costs[:, column] + overlap_penalty), column]
                min_x = matched[column] + self.min_spacing
        return self._project_layout(matched, self.min_spacing)
