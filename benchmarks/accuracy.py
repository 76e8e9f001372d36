"""Whether estimates lie where their error bars say, and how soon the hardest ones converge."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import chain
from types import ModuleType

import numpy as np
import pandas as pd

import pass_sm as ps
from pass_sm import paper
from tests import estimated_links, links
from tests.helpers import load_python_rows

from .tools import RAYLEIGH, ROOM, Rows, measure_time

_LINK_COUNTS = {links: 99, estimated_links: 48}
_REL_ERRORS = 0.05, 0.1


def _scan_link(source: ModuleType, number: int) -> list[dict[str, object]]:
    """Return a row for each estimate at each SNR of one link."""
    return [
        {"kind": point.kind, "point": (point.kind, number, k), "ber": point.ber.value}
        | {"rel_error": rel_error, "call": call, "miss": abs(miss)}
        for k, point in enumerate(source.generate_reference_points(number))
        for seed, rel_error in enumerate(_REL_ERRORS, 100 * number + 2 * k)
        for call, miss in links.compute_z_scores(point, seed, rel_error).items()
    ]


def _iter_reference_rows() -> Iterator[dict[str, object]]:
    """Yield the bounds that mostly need tempering. A fixed UE's is exact, so it is skipped."""
    for k, (scheme, room, snr_db, *truth) in enumerate(load_python_rows("bound_rare_causes.csv")):
        if room.ue:
            continue
        for seed, rel_error in enumerate(_REL_ERRORS * 5, 10 * k):
            bound = ps.union_bound(scheme, room, snr_db, seed=seed, rel_error=rel_error)
            row = {"kind": "references", "point": (-1, k), "ber": truth[0], "rel_error": rel_error}
            yield row | {
                "call": "union_bound",
                "miss": abs(links.compute_z_score(bound, ps.Estimate(*truth))),
            }


def measure_coverage() -> Rows:
    within = [f"Within 2, at {rel_error}" for rel_error in _REL_ERRORS]
    yield "Channel or call", "Points", "BER", "Estimates", *within, "Worst miss"
    scans = [_scan_link(source, k) for source, count in _LINK_COUNTS.items() for k in range(count)]
    table = pd.DataFrame([*chain(*scans), *_iter_reference_rows()])
    groups = *table.groupby("kind", sort=False), *table.groupby("call"), ("all", table)
    for name, rows in groups:
        fractions = (rows.miss < 2).groupby(rows.rel_error).mean()
        worst = rows.miss.max()
        span = f"{rows.ber.max():.0e} to {rows.ber.min():.0e}"
        cells = fractions.map("{:.1%}".format)
        yield name, rows.point.nunique(), span, len(rows), *cells, f"{worst:.1f}"
    if fractions.min() < 0.93 or worst >= 5:
        sys.exit(
            f"the error bars fail: {fractions.min():.1%} within two, and a miss of {worst:.1f}"
        )


def _iter_many_antenna_rows() -> Iterator[dict[str, object]]:
    """Yield each link at a rel_error of 0.1, and with so few symbols that it may end as a limit."""
    rows = load_python_rows("many_antennas.csv")
    for k, (scheme, room, snr_db, quantity, *truth) in enumerate(rows):
        call = partial(ps.simulate, method="importance") if quantity == "ber" else ps.union_bound
        for budget, symbols in ("100,000", 100_000), ("200", 200):
            with warnings.catch_warnings(action="ignore", category=ps.PrecisionWarning):
                curve = call(scheme, room, snr_db, seed=k, rel_error=0.1, max_symbols=symbols)
            miss = (curve.ber[0] - truth[0]) / np.hypot(curve.stderr[0], truth[1])
            is_limit = curve.upper_limit[0]
            is_converged = curve.converged[0]
            is_false = is_limit and curve.ber[0] < truth[0] - 3 * truth[1]
            if is_false:
                print(f"a false limit, against {truth[0]:.2e}: {curve}", file=sys.stderr)
            if is_converged and abs(miss) >= 5:
                print(f"a miss of {miss:.0f}, against {truth[0]:.2e}: {curve}", file=sys.stderr)
            yield {"budget": budget, "miss": abs(miss) if is_converged else np.nan} | {
                "tempered": is_converged and curve.tempered.any(),
                "limit": is_limit,
                "false": is_false,
            }


def measure_many_antennas() -> Rows:
    columns = "Within 2", "Worst miss", "Limits", "False limits"
    yield "max_symbols", "Links", "Converged", "By tempering", *columns
    table = pd.DataFrame(_iter_many_antenna_rows())
    for budget, rows in table.groupby("budget"):
        misses = rows.miss.dropna()
        counts = len(rows), len(misses), rows.tempered.sum()
        within = f"{(misses < 2).mean():.0%}"
        worst = f"{misses.max():.1f}"
        yield budget, *counts, within, worst, rows.limit.sum(), rows.false.sum()
    if table.miss.max() >= 5 or table.false.any():
        sys.exit("a converged estimate misses by five standard errors, or a limit is false")


def measure_spots() -> Rows:
    yield "Link and SNR", "Time to 10 %", "BER", "The union bound"
    ps.simulate(ps.QSM(2, 2, 4), ps.Room(k_db=np.inf), 110, rel_error=0.5)  # it compiles
    for scheme, room, snr_db, bound in load_python_rows("spots.csv"):
        seconds, curve = measure_time(partial(ps.simulate, scheme, room, snr_db, rel_error=0.1), 1)
        ber_text = f"{curve.ber[0]:.2e} ± {curve.stderr[0] / curve.ber[0]:.0%}"
        if not curve.converged[0]:
            ber_text += ", not converged"
        yield f"{scheme.legend_name}, `{room!r}`, {snr_db} dB", seconds, ber_text, f"{bound:.2e}"


def measure_line_of_sight() -> Rows:
    yield "Scheme", "Carrier", "SNR", "BER found", "simulate", "union_bound", "required_snr"
    for frequency in (5e9, 28e9):
        for scheme in paper.PANELS["b"].values():
            link = scheme, ps.Room(k_db=np.inf, frequency=frequency)
            search, snr_db = measure_time(partial(ps.required_snr, *link, 1e-7, rel_error=0.1), 1)
            runs = [
                measure_time(partial(ps.simulate, *link, snr_db.value, k, 0.1), 1) for k in range(3)
            ]
            bound = measure_time(partial(ps.union_bound, *link, snr_db.value, rel_error=0.1), 1)[0]
            slowest, curve = max(runs, key=lambda run: run[0])
            ber_text = f"{curve.ber[0]:.2e} ± {curve.stderr[0] / curve.ber[0]:.0%}"
            times = (f"{seconds:.1f} s" for seconds in (slowest, bound, search))
            yield (
                scheme.legend_name,
                f"{frequency / 1e9:g} GHz",
                f"{snr_db:.1f} dB",
                ber_text,
                *times,
            )


def measure_seed_coverage() -> Rows:
    yield "Scheme", "Channel", "Method", "BER", "Within 2 standard errors", "Mean over truth"
    qsm = ps.QSM(4, 8, 4)
    count = 300
    for scheme, name, channel, snr_db, method in [
        (qsm, "Room", ROOM, 84, "monte-carlo"),
        (ps.SM(1, 16, 16), "Rayleigh", RAYLEIGH, 16, "monte-carlo"),
        (ps.SM(1, 16, 16), "Rayleigh", RAYLEIGH, 30, "importance"),
        (qsm, "Room", ROOM, 110, "importance"),
        (qsm, "Room, N_r = 1", ps.Room(1), 120, "importance"),
        (ps.GSM(4, 8, 2, 3, 4), "Room", ROOM, 95, "importance"),
        (ps.GSM(3, 4, 2, 2, 64), "Room", ROOM, 95, "importance"),
    ]:
        runs = [ps.simulate(scheme, channel, snr_db, seed, method=method) for seed in range(count)]
        ber, stderr = np.array([(run.ber[0], run.stderr[0]) for run in runs]).T
        precision = min(0.005, np.median(stderr / ber) / 5)  # some runs overshoot their 5 %
        truth = ps.simulate(scheme, channel, snr_db, count, precision, 10**8, method).ber[0]
        within = f"{np.mean(abs(ber - truth) < 2 * stderr):.1%}"
        yield (
            scheme.legend_name,
            name,
            method,
            f"{truth:.0e}",
            within,
            f"{ber.mean() / truth:.3f}",
        )
