"""Find the Pareto front of SNR against detection cost, among all the schemes within a budget."""

import copy
import dataclasses
import math
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from tabulate import tabulate

from .._kernels.layout import compute_noiseless_signals
from .._utils.validation import check_boolean
from ..channel import Channel, Rayleigh, Room
from ..channel.base import check_channel
from ..channel.link import Link, bind_channel
from ..codebook import Scheme
from ..codebook.base import BITS
from ..detector.complexity import complexity
from ..results.diagnostics import warn_if_few_matrices
from ..results.estimate import Estimate
from ..simulation.executor import create_progress_bar, open_thread_pool
from ..simulation.options import MAX_SYMBOLS, Options
from .baselines import NEAREST, NOTHING, ResourceBudget, check_constellations, feasible_schemes
from .contest import Criterion, Entry, get_unsupported_reason, measure_entry
from .required_snr import (
    ROUGH_REL_ERROR,
    SnrSearch,
    SnrSearchResult,
    check_rel_error,
    check_target_ber,
    format_snr,
    warn_if_rel_error_missed,
)

# Leads, in standard errors.
_SIGNIFICANT_Z = 3  # among hundreds of schemes, a lead of two is often chance
_ELIMINATION_Z = 2.5  # a scheme that trails by this much is not measured again
_LIKELY_Z = 1.5  # a lead that is worth one more measurement

_INTERMEDIATE_REL_ERROR = 0.13  # eliminates most schemes before their precise measurement
_PASS_PROGRESS = 0.6  # the fraction of the remaining progress bar that each pass takes
_MAX_CODEBOOK_ENTRIES = 2**22
# The contest entries that are baselines, and what their transmitter knows.
_ENTRIES = {"selection": NEAREST, "Alamouti": NOTHING, "2 streams": NOTHING, "4 streams": NOTHING}


@dataclass(frozen=True)
class Candidate:
    """One feasible scheme, and what it costs."""

    scheme: Scheme
    snr_db: Estimate
    """The transmit SNR that reaches the target BER."""
    operations: int
    """Real operations of structured exact ML, from `complexity`."""
    entry: Entry | None = dataclasses.field(default=None, repr=False)
    """For a baseline that is an entry of `contest`: its configuration, RF chains and feedback."""


@dataclass(frozen=True, repr=False)
class Design:
    """The result of `design`. ``print(result)`` lists the front and its contenders."""

    eta: int
    ber: float
    channel: Channel
    candidates: tuple[Candidate, ...]
    """Every feasible scheme, by ascending operations."""
    _baselines: tuple[tuple[str, Candidate], ...] = ()

    @property
    def baselines(self) -> dict[str, Candidate]:
        """The links that ``baselines=True`` measured, by name."""
        return dict(self._baselines)

    @property
    def front(self) -> tuple[Candidate, ...]:
        """The Pareto front. Each leads the cheaper one before it by three standard errors."""
        return tuple(c for c, _, z in _iterate_leads(self.candidates) if z > _SIGNIFICANT_Z)

    @property
    def contenders(self) -> tuple[Candidate, ...]:
        """Those off the front that nothing as cheap beats by two standard errors."""
        front = self.front
        return tuple(c for c in _list_undominated(self.candidates, max_z=2) if c not in front)

    def _list_statuses(self) -> list[tuple[Candidate, str]]:
        statuses = dict.fromkeys(self.contenders, "contender") | dict.fromkeys(self.front, "front")
        baselines = [(c, f"baseline: {name}") for name, c in self._baselines]
        return [(c, statuses.get(c, "beaten")) for c in self.candidates] + baselines

    def rows(self) -> list[dict[str, Any]]:
        """Return a flat record for each candidate and baseline, for ``pandas.DataFrame``."""
        return [
            {
                "name": (candidate.entry or candidate.scheme).name,
                "scheme": _format_scheme(candidate),
                "snr_db": candidate.snr_db.value,
                "stderr_db": candidate.snr_db.stderr,
                "operations": candidate.operations,
                "status": status,
                "rf_chains": getattr(candidate.entry, "rf_chains", 1),
                "feedback_bits": getattr(candidate.entry, "feedback_bits", None),
            }
            for candidate, status in self._list_statuses()
        ]

    def table(self, everything: bool = False) -> str:
        """Format the front, its contenders and any baselines as text, or all the candidates.

        Args:
            everything: Also list the candidates that are beaten.
        """
        everything = everything or not self.front
        rows = []
        for candidate, status in self._list_statuses():
            kind, _, name = status.partition(": ")
            label = _format_scheme(candidate)
            entry = candidate.entry
            if name:
                label += f", {name}"
            if entry:
                label += f" (RF chains: {entry.rf_chains}, feedback bits: {entry.feedback_bits})"
            if everything or kind != "beaten":
                rows.append(
                    [candidate.operations, format_snr(candidate.snr_db, ".2f"), kind, label]
                )
        headers = "operations", "SNR, dB", "status", "scheme"
        return (
            f"{len(self.candidates)} schemes of {self.eta} bits, for BER {self.ber:g} in "
            f"{self.channel!r}\n{tabulate(rows, headers, tablefmt='plain', intfmt=',')}"
        )

    def __repr__(self) -> str:
        return self.table()


def _format_scheme(candidate: Candidate) -> str:
    return candidate.entry.configuration if candidate.entry else repr(candidate.scheme)


def _sort_by_cost(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: (candidate.operations, candidate.snr_db.value))


def _list_measured(candidates: Iterable[Candidate]) -> list[Candidate]:
    return _sort_by_cost(c for c in candidates if math.isfinite(c.snr_db.stderr))


def _iterate_leads(candidates: Iterable[Candidate]) -> Iterator[tuple[Candidate, Candidate, float]]:
    """Yield each candidate, the last of the front before it, and the z-score of its lead."""
    best = None
    for candidate in _list_measured(candidates):
        lead = best.snr_db - candidate.snr_db if best else Estimate(math.inf, 1)
        z_score = lead.value / max(lead.stderr, 1e-12)
        yield candidate, best or candidate, z_score
        if z_score > _SIGNIFICANT_Z:
            best = candidate


def _list_undominated(candidates: Iterable[Candidate], max_z: float) -> list[Candidate]:
    """Return the candidates that none as cheap leads by over `max_z` standard errors."""
    measured = _list_measured(candidates)
    table = np.array([(c.operations, c.snr_db.value, c.snr_db.stderr) for c in measured])
    costs, snrs_db, stderrs = table.reshape(-1, 3).T
    return [
        candidate
        for candidate, (cost, snr_db, stderr) in zip(measured, table, strict=True)
        if not np.any((costs <= cost) & (snr_db - snrs_db > max_z * np.hypot(stderrs, stderr)))
    ]


def design(
    eta: int,
    max_n_wg: int,
    max_n_p: int,
    ber: float = 1e-5,
    channel: Channel | None = None,
    *,
    max_m: int = 1024,
    constellations: str | Iterable[str] = "qam",
    baselines: bool = False,
    seed: int = 0,
    rel_error: float = 0.05,
    max_symbols: int = MAX_SYMBOLS,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Design:
    """Find the best trade-offs between transmit SNR and the operations of exact ML.

    Args:
        eta: The bits per channel use that you need.
        max_n_wg: The most waveguides that you can install.
        max_n_p: The most pinches on each.
        ber: The target.
        channel: None is the paper's room. Only the schemes that fit it are tried.
        max_m: The largest constellation to consider.
        constellations: Any of ``"qam"``, ``"psk"`` and ``"cross"``.
        baselines: In a room, also measure ``"one fixed pinch"`` and ``"one following pinch"``,
            with all the bits in the symbol, and the best scheme within the same limits on a
            ``"λ/2 array"`` that is fed in phase, with no loss, in the middle of the ceiling.
            If `contest` accepts the room, its entries that fit the limits come after them:
            ``"selection"`` of the nearest pinch, which needs feedback, and ``"Alamouti"``,
            ``"2 streams"`` and ``"4 streams"``, which need an RF chain for each waveguide.
        seed: Each scheme gets its own stream from it, so their errors are independent.
        rel_error: Of the BERs on and near the front. The others are screened at 0.2 or better.
        max_symbols: As for `simulate`.
        executor: As for `simulate`.
        progress: As for `simulate`.

    Returns:
        A `Design`, with every `Candidate` and the Pareto front among them.

    >>> result = design(eta=4, max_n_wg=2, max_n_p=2, ber=1e-3)
    >>> result.front[0].scheme
    SM(n_wg=1, n_p=1, m=16)
    """
    channel = Room() if channel is None else check_channel(channel)
    ber = check_target_ber(ber)
    rel_error = check_rel_error(rel_error)
    options = Options(
        seed=seed,
        rel_error=rel_error,
        max_symbols=max_symbols,
        executor=executor,
        progress=progress,
    )
    names = check_constellations(constellations)
    schemes = feasible_schemes(eta, max_n_wg, max_n_p, max_m, constellations=names)
    links, reason = _bind_schemes(schemes, channel)
    if not links:
        raise ValueError(
            f"no scheme carries eta = {eta} bits with max_n_wg = {max_n_wg}, max_n_p = {max_n_p} "
            f"and max_m = {max_m} in {channel!r}; raise a limit or lower eta{reason}"
        )
    if check_boolean("baselines", baselines) and not isinstance(channel, Room):
        raise ValueError(
            f"baselines=True compares layouts, so channel must be a Room, got {channel!r}"
        )

    result, measurements = _rank_links(links, ber, options)
    if baselines and isinstance(channel, Room):
        best = {}
        for name, room, layout_schemes in _list_layouts(channel, schemes, names):
            ranking, results = _rank_links(_bind_schemes(layout_schemes, room)[0], ber, options)
            best[name] = (ranking.front or ranking.candidates)[-1]
            measurements += results
        for name, knows in _ENTRIES.items():
            budget = ResourceBudget(knows, max_n_wg, max_n_p)
            shortlist = budget.create_shortlists(result.eta).get(name)
            if not shortlist or get_unsupported_reason(channel, knows):
                continue
            if _bind_schemes([shortlist[0].scheme], channel)[0]:
                criterion = Criterion(ber, options)
                entry, results = measure_entry(result.eta, budget, channel, criterion, name)
                best[name] = Candidate(entry.scheme, entry.snr_db, entry.operations, entry)
                measurements += results
        result = copy.replace(result, _baselines=tuple(best.items()))
    warn_if_rel_error_missed(measurements, rel_error, options.max_symbols)
    warn_if_few_matrices((candidate.scheme, channel, BITS, ber) for candidate in result.front)
    return result


def _list_layouts(
    room: Room, schemes: list[Scheme], constellations: list[str]
) -> list[tuple[str, Room, list[Scheme]]]:
    """Return the name, the room and the schemes of each baseline that is a layout of pinches."""
    eta = schemes[0].eta
    one_pinch = feasible_schemes(eta, 1, 1, 2**eta, constellations=[*constellations, "qam"])
    fixed = copy.replace(room, pinches=None, follow=False)
    spacing = room.wavelength / 2  # with n_g = 2 it is a phase of 2π, so the feed is in phase
    array = copy.replace(
        fixed, pinch_spacing=spacing, waveguide_spacing=spacing, n_g=2, waveguide_loss=0
    )
    return [
        ("one fixed pinch", fixed, one_pinch),
        ("one following pinch", copy.replace(fixed, follow=True), one_pinch),
        ("λ/2 array", array, schemes),
    ]


def _bind_schemes(schemes: list[Scheme], channel: Channel) -> tuple[list[Link], str]:
    """Return a link for each scheme that fits `channel`, and the last validation error."""
    links = []
    reason = ""
    for scheme in schemes:
        try:
            links.append(bind_channel(scheme, channel))
        except ValueError as error:
            reason = f". The last one tried was refused: {error}"
    return links, reason


def _rank_links(
    links: list[Link], ber: float, options: Options
) -> tuple[Design, list[SnrSearchResult]]:
    """Screen every link, then measure those that may be on the front with growing precision."""
    classes: dict[Hashable, SnrSearch] = {}
    searches = {}  # links with equal BERs share one search
    for link in links:
        key = _compute_equivalence_key(link)
        if key not in classes:
            classes[key] = SnrSearch(link, ber, options.spawn_child(hash(link.scheme)))
        searches[link.scheme] = classes[key]
    costs = {link.scheme: complexity(link.scheme, link.n_r, "ml").total for link in links}

    rel_error = options.rel_error or ROUGH_REL_ERROR
    schedule = [max(ROUGH_REL_ERROR, rel_error), rel_error]
    if 2 * rel_error < _INTERMEDIATE_REL_ERROR:
        schedule.insert(1, _INTERMEDIATE_REL_ERROR)
    pending = {search: schedule.copy() for search in classes.values()}  # the rel_errors to come
    results = {}
    retested: set[SnrSearch] = set()
    batch = set(pending)
    with create_progress_bar(options.progress) as bar, open_thread_pool() as threads:
        while batch:
            step = _PASS_PROGRESS * (1 - bar.n) / len(batch)
            futures = {s: threads.submit(s.find, pending[s].pop(0)) for s in pending if s in batch}
            for search, future in futures.items():
                results[search] = future.result()
                if math.isinf(results[search].snr_db.stderr):
                    pending[search].clear()
                bar.update(step)
            candidates = [Candidate(s, results[searches[s]].snr_db, costs[s]) for s in searches]
            undominated = {
                searches[c.scheme] for c in _list_undominated(candidates, _ELIMINATION_Z)
            }
            batch = {search for search in undominated if pending[search]}
            if (
                not batch
            ):  # measure both sides of an uncertain lead once more, at twice the precision
                for *pair, z_score in _iterate_leads(candidates):
                    if _LIKELY_Z < z_score <= _SIGNIFICANT_Z:
                        batch |= {searches[candidate.scheme] for candidate in pair} - retested
                retested |= batch
                pending |= {search: [rel_error / 2] for search in batch}
        bar.n = 1
    ranking = Design(link.scheme.eta, ber, link.channel, tuple(_sort_by_cost(candidates)))
    return ranking, [result for search, result in results.items() if not pending[search]]


def _compute_equivalence_key(link: Link) -> Hashable:
    """Return a key that two links in one channel share only if their BERs are equal."""
    scheme = link.scheme
    channel = link.channel
    if channel.is_drawn or isinstance(channel, Room):  # H may depend on the shape of the array
        return scheme
    word_count = 2**scheme.eta
    probe = np.exp(1j * np.arange(max(scheme.n_t, word_count)) ** 2)
    if type(channel) is Rayleigh:  # only the inner products of the words matter here
        if not channel.perfect_csi or word_count * scheme.n_t > _MAX_CODEBOOK_ENTRIES:
            return scheme
        probe = probe[:word_count] @ scheme.codebook.conj()
    signals = compute_noiseless_signals(scheme.kernel_layout, probe[None, : scheme.n_t])
    return (signals.round(7) + 0).tobytes()  # adding 0 converts -0.0 to 0.0
