"""The latency of soft detection, the optimisers, whole commands and the explorers."""

import sys
import tempfile
from functools import partial

import numpy as np

import pass_sm as ps
from pass_sm import paper, plain
from pass_sm.explorers import curves, views
from pass_sm.explorers.catalogue import EXPLORERS

from . import peers
from .tools import (
    RAYLEIGH,
    ROOM,
    Rate,
    Rows,
    Seconds,
    format_ratio,
    format_two_digits,
    measure_process,
    measure_time,
)

_PAPER_SCHEMES = [scheme for panel in "bc" for scheme in paper.PANELS[panel].values()]
_METHODS = "exact", "max-log"


def _draw_observations(
    scheme: ps.Scheme, channel: ps.Channel, n: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return y, H and N_0 at an uncoded BER of 1e-2."""
    rng = np.random.default_rng(0)
    h = channel.sample(scheme, n)
    n0 = 10 ** (-ps.required_snr(scheme, channel, 1e-2).value / 10)
    x = scheme.codebook[rng.integers(2**scheme.eta, size=n)]
    y = np.einsum("nrt,nt->nr", h, x) + n0**0.5 * plain.gaussian(rng, n, channel.n_r)
    return y, h, n0


def measure_soft_detection() -> Rows:
    yield "Scheme", "detect", "Exact LLRs", "Max-log LLRs", "mutual_information"
    for scheme in _PAPER_SCHEMES:
        y, h, n0 = _draw_observations(scheme, ROOM, 4096)
        calls = [partial(ps.detect, scheme, y, h)]
        calls += [partial(ps.llr, scheme, y, h, n0, method) for method in _METHODS]
        information = partial(ps.mutual_information, scheme, ROOM, range(60, 101, 5))
        rates = (Rate(len(y) / measure_time(call)[0]) for call in calls)
        yield scheme.legend_name, *rates, measure_time(information)[0]


def compare_soft_peer() -> Rows:
    yield "Scheme", "Method", "pass_sm", "Sionna", "Its batch", "Ratio", "Largest difference"
    for scheme in (ps.SM(1, 32, 16), ps.SM(1, 64, 128)):
        y, h, n0 = _draw_observations(scheme, RAYLEIGH, 4096)
        for method in _METHODS:
            try:
                peer = peers.create_sionna_llr(scheme, method, n0)
            except ImportError:
                print("Sionna is not installed, so it is left out.", file=sys.stderr)
                return
            seconds, llrs = measure_time(partial(ps.llr, scheme, y, h, n0, method), 10)
            rate, batch = max(
                (size / measure_time(partial(peer, y[:size], h[:size]), 5)[0], size)
                for size in (4, 16, 64, 256)
            )
            difference = abs(peer(y[:256], h[:256]) - llrs[:256]).max()
            if difference > 0.01:
                sys.exit(f"the {method} LLRs of {scheme!r} differ by {difference:.2g}")
            rates = Rate(len(y) / seconds), format_two_digits(rate)
            ratio = format_ratio(len(y) / seconds / rate)
            yield scheme.legend_name, method, *rates, batch, ratio, f"{difference:.0e}"


def measure_optimisers() -> Rows:
    yield "Call", "Scheme", "Time", "SNR before, dB", "After", "Saving"

    def create_row(call: str, seconds: float, *links: tuple[ps.Scheme, ps.Channel]) -> list[object]:
        before, after = (ps.required_snr(*link, seed=seed) for seed, link in enumerate(links, 1))
        cells = (f"{snr_db:.2f}" for snr_db in (before, after, before - after))
        return [call, links[0][0].legend_name, seconds, *cells]

    fixed_room = ps.Room(ue=(7, 12, 0.5))
    gsm = paper.PANELS["b"]["2D-GSM"]
    ps.place_pinches(ps.SM(1, 2, 2), fixed_room)  # these two compile
    ps.choose_patterns(ps.GSM(1, 4, 1, 2, 2), ROOM)
    for scheme in _PAPER_SCHEMES:
        seconds, placed = measure_time(partial(ps.place_pinches, scheme, fixed_room), 1)
        yield create_row("place_pinches", seconds, (scheme, fixed_room), (scheme, placed))
    for shared in (True, False):
        seconds, chosen = measure_time(partial(ps.choose_patterns, gsm, ROOM, shared=shared), 1)
        yield create_row(f"choose_patterns, {shared=}", seconds, (gsm, ROOM), (chosen, ROOM))


def measure_commands() -> Rows:
    yield "Work", "Time", "Memory"
    curve = "ps.simulate(ps.QSM(4, 8, 4), ps.Room(), range(70, 101, 2))"
    csi_error_curve = "ps.simulate(ps.QSM(4, 8, 4), ps.Room(csi_error=1e-4), range(70, 121, 5){})"
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as empty_cache:
        yield (
            "One curve, compilation included",
            *measure_process(curve, NUMBA_CACHE_DIR=empty_cache),
        )
        reproduce = f"from pass_sm import paper; paper.reproduce({cache!r})"
        for name, code in {
            "reproduce, compilation included": reproduce,
            "reproduce": reproduce,
            "One curve": curve,
            "design(9, 4, 8)": "ps.design(9, 4, 8)",
            "contest(9)": "ps.contest(9)",
            "2D-QSM with csi_error=1e-4, 70 to 120 dB": csi_error_curve.format(""),
            "The same with min_ber=1e-5": csi_error_curve.format(", min_ber=1e-5"),
        }.items():
            yield name, *measure_process(code, NUMBA_CACHE_DIR=cache)


def measure_explorers() -> Rows:
    yield "View", "States", "Median", "Slowest"
    ps.simulate(ps.QSM(2, 2, 4), ROOM, [70, 100])
    latencies: dict[str, list[float]] = {"Mapping": [], "BER, η ≤ 10": [], "BER, η = 11 to 13": []}
    for explorer in (e for e in EXPLORERS.values() if views.show_mapping in e.panels):
        for state in explorer.iter_states(explorer.sliders):
            if state.get("bound") or explorer.get_validation_error(state):
                continue
            curves.compute_cached.cache_clear()
            seconds, view = measure_time(
                partial(explorer.compute_view, views.show_mapping, state), 1
            )
            latencies["Mapping"].append(seconds)
            eta = sum(width for _, width in view["mapping"]["fields"])
            if eta <= 13:
                seconds = measure_time(
                    partial(explorer.compute_view, views.show_scheme_ber, state), 1
                )[0]
                latencies["BER, η ≤ 10" if eta <= 10 else "BER, η = 11 to 13"].append(seconds)
    for name, values in latencies.items():
        yield name, len(values), Seconds(np.median(values)), Seconds(max(values))
