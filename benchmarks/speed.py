"""The speed of the simulator and the bound."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import pass_sm as ps
from pass_sm import paper

from . import peers
from .tools import (
    ONE_CORE,
    RAYLEIGH,
    ROOM,
    TWO_CORES,
    Rate,
    Rows,
    format_ratio,
    format_two_digits,
    measure_process,
    measure_time,
)

SM_SCHEMES = ps.SM(1, 16, 16), ps.SM(1, 64, 128)
ROOM_SCHEMES = [paper.PANELS[panel][name] for panel in "bc" for name in ("2D-QSM", "2D-GSM")]
LINKS = [(s, RAYLEIGH) for s in SM_SCHEMES] + [(s, ROOM) for s in ROOM_SCHEMES]


def find_sweep_snrs(scheme: ps.Scheme, channel: ps.Channel) -> np.ndarray:
    """Return sweep_snrs SNRs from BER 1e-1 to 1e-5."""
    return np.linspace(*(ps.required_snr(scheme, channel, ber).value for ber in (1e-1, 1e-5)), 11)


def measure_counting_rate(
    scheme: ps.Scheme,
    channel: ps.Channel,
    snr_db: np.ndarray,
    executor: ThreadPoolExecutor,
    repeats: int = 3,
) -> tuple[float, ps.Curve]:
    """Return symbols × SNR points a second of Monte Carlo, over runs of half a second."""

    def run(symbols: int) -> ps.Curve:
        return ps.simulate(scheme, channel, snr_db, 0, None, symbols, "monte-carlo", executor)

    symbols = round(25_000 / measure_time(partial(run, 50_000))[0])
    seconds, curve = measure_time(partial(run, symbols), repeats)
    return symbols * len(snr_db) / seconds, curve


def measure_peer_rate(
    peer: peers.Peer, snr_db: np.ndarray, curve: ps.Curve
) -> tuple[float, int, float]:
    """Return the rate at the best batch size, that size, and the largest z-score of a BER."""
    rng = np.random.Generator(np.random.SFC64(0))
    sigmas = 10 ** (-snr_db / 20)

    def run(batch: int, seconds: float) -> tuple[float, np.ndarray]:
        start = time.perf_counter()
        errors = []
        while time.perf_counter() - start < seconds:
            errors.append(peer(rng, batch, sigmas))
        return len(errors) * batch * len(sigmas) / (time.perf_counter() - start), np.hstack(errors)

    run(4, 0.1)
    batch = max(2 ** np.arange(2, 12), key=lambda size: run(size, 0.3)[0])
    rates, parts = zip(*(run(batch, 0.5) for _ in range(10)), strict=True)
    errors = np.hstack(parts)
    ber = errors / curve.scheme.eta
    is_countable = np.count_nonzero(errors, axis=1) >= 30
    stderr = np.hypot(ber.std(axis=1) / np.sqrt(ber.shape[1]), curve.stderr)
    deviation = (abs(ber.mean(axis=1) - curve.ber) / stderr)[is_countable].max()
    if deviation > 4:
        sys.exit(f"the BERs disagree by {deviation:.1f} standard errors for {curve.scheme!r}")
    return max(rates), batch, deviation


def compare_peers() -> Rows:
    yield "Work", "Points", "pass_sm", "Peer", "Its rate", "Its batch", "Ratio", "Largest deviation"
    for scheme in SM_SCHEMES:
        competitors = {"careful NumPy": peers.create_numpy_peer(scheme)}
        try:
            competitors["Sionna"] = peers.create_sionna_peer(scheme)
        except ImportError:
            print("Sionna is not installed, so it is left out.", file=sys.stderr)
        sweep_snrs = find_sweep_snrs(scheme, RAYLEIGH)
        for snr_db in (sweep_snrs, sweep_snrs[2:3]):
            own_rate, curve = measure_counting_rate(scheme, RAYLEIGH, snr_db, ONE_CORE, 10)
            for name, peer in competitors.items():
                rate, batch, deviation = measure_peer_rate(peer, snr_db, curve)
                peer_cells = (
                    name,
                    format_two_digits(rate),
                    batch,
                    format_ratio(own_rate / rate),
                    f"{deviation:.1f} σ",
                )
                yield scheme.legend_name, len(snr_db), Rate(own_rate), *peer_cells


def measure_throughput() -> Rows:
    yield "Work", "Channel", "Sweep", "One point", "Two cores"
    for scheme, channel in LINKS:
        snr_db = find_sweep_snrs(scheme, channel)
        # Interleaving spreads the machine's slow periods over all three.
        runs = (snr_db, ONE_CORE), (snr_db[2:3], ONE_CORE), (snr_db, TWO_CORES)
        rates = [
            [measure_counting_rate(scheme, channel, *run)[0] for run in runs] for _ in range(4)
        ]
        sweep_rate, point_rate, parallel_rate = np.max(rates, axis=0)
        cells = Rate(sweep_rate), Rate(point_rate), format_ratio(parallel_rate / sweep_rate)
        yield scheme.legend_name, type(channel).__name__, *cells


def measure_rare_errors() -> Rows:
    yield "Scheme", "Counting, at 1e-5", "Importance sampling, at 1e-5", "At 1e-9", "At 1e-12"
    for scheme in ROOM_SCHEMES:
        run = partial(ps.simulate, scheme, ROOM, max_symbols=10**9, executor=TWO_CORES)
        run(70, method="monte-carlo")  # compiles
        snr_db = [ps.required_snr(scheme, ROOM, ber).value for ber in (1e-5, 1e-9, 1e-12)]
        sampled = [measure_time(partial(run, snr, method="importance"))[0] for snr in snr_db]
        yield (
            scheme.legend_name,
            measure_time(partial(run, snr_db[0], method="monte-carlo"), 1)[0],
            *sampled,
        )


def measure_estimated_channel() -> Rows:
    yield "Work", "Time", "Lowest BER to 5 %"
    link = ps.QSM(4, 8, 4), ps.Room(pilot_energy=1)
    ps.simulate(*link, [70, 100], max_symbols=1000)  # compiles
    seconds, curve = measure_time(partial(ps.simulate, *link, range(70, 121, 2)), 1)
    yield "2D-QSM with pilots, 70 to 120 dB", seconds, f"{curve.ber[curve.converged].min():.0e}"


def measure_error_floors() -> Rows:
    """Monte Carlo runs to 15 %, and its time is scaled to 5 % by the square of the errors."""
    yield "Scheme", "csi_error", "Floor", "To 5 %", "Monte Carlo", "Ratio"
    ps.simulate(ps.QSM(2, 2, 4), ps.Room(csi_error=1e-3), [70, 130], rel_error=0.5)  # compiles
    for scheme, csi_error in [
        (ps.QSM(4, 8, 4), 6e-4),
        (ps.SM(4, 8, 16), 3.5e-3),
        (ps.GSM(4, 8, 2, 3, 4), 8e-4),
    ]:
        run = partial(ps.simulate, scheme, ps.Room(csi_error=csi_error), 130, max_symbols=10**9)
        seconds, curve = measure_time(run, 1)
        counting_time, counted = measure_time(partial(run, rel_error=0.15, method="monte-carlo"), 1)
        counting_time *= (counted.stderr[0] / counted.ber[0] / 0.05) ** 2
        cells = f"{format_two_digits(counting_time)} s", format_ratio(counting_time / seconds)
        yield scheme.legend_name, csi_error, f"{curve.ber[0]:.1e}", seconds, *cells


def measure_large_links() -> Rows:
    yield "Link and SNR", "Time", "BER"
    small = ps.QSM(2, 2, 4)
    schemes = ("SM(4, 8, 16)", "QSM(4, 8, 4)", "GSM(4, 8, 2, 3, 4)")
    ps.simulate(small, ROOM, 100)  # these two compile
    ps.simulate(small, ps.Room(k_db=np.inf), 110, rel_error=0.5)
    for link in [
        "QSM(8, 32, 64), Room(), 112",
        "QSM(8, 64, 64), Room(), 116",
        "SM(8, 128, 256), Room(), 114",
        "GSM(8, 16, 2, 3, 16), Room(), 104",
        *(f"{scheme}, Room(64), {snr_db}" for scheme in schemes for snr_db in (70, 76, 82)),
        "SM(2, 8, 16), Room(follow=True, pinch_spacing=0.03, k_db=inf), 130",
    ]:
        arguments = eval(link, vars(ps) | {"inf": np.inf})
        seconds, curve = measure_time(partial(ps.simulate, *arguments, method="importance"), 1)
        yield f"`{link}`", seconds, f"{curve.ber[0]:.1e} ± {curve.stderr[0] / curve.ber[0]:.0%}"


def measure_bound() -> Rows:
    yield "Scheme", "Fixed UE, exact", "Random UE, 2 %"
    for scheme in paper.PANELS["c"].values():
        snr_db = ps.required_snr(scheme, ROOM).value
        calls = (
            partial(ps.union_bound, scheme, room, snr_db)
            for room in (ps.Room(ue=(7, 12, 0.5)), ROOM)
        )
        yield scheme.legend_name, *(measure_time(call)[0] for call in calls)


def measure_scaling() -> Rows:
    yield "Scheme", "η", "Symbols", "Counting", "Memory", "Importance, to 5 %", "Memory"
    schemes = [ps.QSM(2, 8, 4), ps.QSM(4, 16, 16), ps.QSM(8, 32, 16), ps.QSM(8, 64, 64)]
    for scheme in schemes:
        snr_db = 70 + 2.3 * scheme.eta  # a BER near 1e-5
        call = f"ps.simulate(ps.{scheme!r}, ps.Room(), {snr_db}, "
        timed_call = (
            call + "max_symbols=1); t = time.time(); " + call + "{}); print(time.time() - t)"
        )
        sampled = measure_process(timed_call.format("method='importance'"))
        min_symbols = 10**6 if scheme.eta < 10 else 10**5 if scheme.eta < 20 else 10**4
        for symbols in (min_symbols, 10 * min_symbols):
            counted = measure_process(timed_call.format(f"0, None, {symbols}, 'monte-carlo'"))
            yield scheme.legend_name, scheme.eta, f"{symbols:,}", *counted, *sampled
            sampled = "", ""
