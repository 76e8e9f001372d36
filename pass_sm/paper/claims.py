"""Every quantitative or ranking claim of the paper, checked against this package's results."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType

import numpy as np

from ..detector.complexity import complexity
from ..results.estimate import Estimate
from .experiment import EXAMPLES, PANELS, TARGET_BER, Results

AGREES = "agrees"
DIFFERS = "differs"
TOO_CLOSE = "too close to call"
UNDECIDED = "undecided"
GAIN_TOLERANCE_DB = 0.5  # the paper gives most gains in whole decibels
_SIGNIFICANT_STDERRS = 2
_BOUND_STDERRS = 4  # how far a bound's estimate may lie below the simulated BER

# The paper's numbers. They are compared with, and never used in a computation.
_ETA = {"a": "8", "b": "9", "c": "13"}
_OPERATION_COUNTS = {
    "a": {"SM": 12_032, "GSM": 14_080, "2D-SM": 12_032, "1D-QSM": 992},
    "b": {"2D-SM": 24_064, "2D-GSM": 44_544, "2D-QSM": 1_984},
    "c": {"2D-SM": 385_024, "2D-GSM": 712_704, "2D-QSM": 7_936},
}
_FEWEST_OPERATIONS = {"a": "1D-QSM", "b": "2D-QSM", "c": "2D-QSM"}
_PERCENTAGES = (  # (panel, scheme, reference scheme, change in operations)
    ("a", "1D-QSM", "SM", "-91.8"),
    ("a", "1D-QSM", "GSM", "-93.0"),
    ("a", "2D-GSM", "GSM", "+29"),
    ("b", "2D-QSM", "2D-SM", "-91.8"),
    ("b", "2D-QSM", "2D-GSM", "-95.5"),
    ("c", "2D-QSM", "2D-SM", "-97.9"),
    ("c", "2D-QSM", "2D-GSM", "-98.9"),
)
STATED_GAINS = MappingProxyType(
    {
        ("a", "1D-QSM", "SM"): 6.0,
        ("a", "1D-QSM", "GSM"): 3.0,
        ("b", "2D-QSM", "2D-SM"): 5.3,
        ("b", "2D-QSM", "2D-GSM"): 1.4,
        ("c", "2D-GSM", "2D-SM"): 10.0,
        ("c", "2D-GSM", "2D-QSM"): 4.0,
    }
)
"""The paper's gains in dB at BER 1e-5, by (panel, scheme, the scheme that it beats)."""
_IMPLIED_GAINS = {  # differences of the stated ones
    ("a", "GSM", "SM"): 3.0,
    ("b", "2D-GSM", "2D-SM"): 3.9,
    ("c", "2D-QSM", "2D-SM"): 6.0,
}
GAINS = dict(sorted((STATED_GAINS | _IMPLIED_GAINS).items()))
_RANKED_PAIRS = (("2D-SM", "SM"), ("2D-GSM", "GSM"), ("GSM", "SM"), ("2D-GSM", "2D-SM"))  # in (a)
_BEST_SCHEMES = {"a": "1D-QSM", "b": "2D-QSM", "c": "2D-GSM"}
_ACTIVE_COLUMNS = ([1, 7], [1, 2, 9, 10])  # for the words of Fig. 2


@dataclass(frozen=True)
class Claim:
    """One statement of the paper, checked."""

    topic: str
    """One of mapping, complexity, gain, ranking, bound and detection."""
    statement: str
    paper: str
    ours: str
    verdict: str
    """``"agrees"``, ``"differs"``, ``"too close to call"`` or ``"undecided"``."""


def claims(results: Results) -> list[Claim]:
    """Check the paper against `results`, the nine gains first.

    A gain agrees within 0.5 dB plus two standard errors. A ranking needs a lead of two standard
    errors, and is undecided if it involves an assumed array and its lead is within a gain's
    tolerance. A count must match exactly, and a percentage to the digits printed. Those are weak
    evidence, since the configurations were recovered from the counts.

    Args:
        results: The result of `compute`.

    Returns:
        A list with one `Claim` for each statement.
    """
    return [
        *_check_gains(results),
        *_check_rankings(results),
        *_check_bounds(results),
        *_check_floors(results),
        *_check_mapping(),
        *_check_complexity(),
    ]


def _check_gains(results: Results) -> Iterator[Claim]:
    for key, paper_gain in GAINS.items():
        gain = results.gain(*key)
        yield Claim(
            topic="gain",
            statement="({}) Gain of {} over {}".format(*key),
            paper=f"{paper_gain:g} dB" + (" (implied)" if key in _IMPLIED_GAINS else ""),
            ours=f"{gain:.2f} dB",
            verdict=AGREES if _is_within_tolerance(gain - paper_gain) else DIFFERS,
        )


def _is_within_tolerance(difference_db: Estimate) -> bool:
    return abs(difference_db) <= GAIN_TOLERANCE_DB + _SIGNIFICANT_STDERRS * difference_db.stderr


def _check_rankings(results: Results) -> Iterator[Claim]:
    for name, other in _RANKED_PAIRS:
        lead = results.gain("a", name, other)
        # The array of a 2D scheme is assumed, since the counts fit 4 × 4, 2 × 8 and 8 × 2.
        is_undecided = name.startswith("2D") and _is_within_tolerance(lead)
        yield _check_lead(f"(a) {name} beats {other}", lead, is_undecided)
    for panel, best in _BEST_SCHEMES.items():
        lead = min(results.gain(panel, best, other) for other in PANELS[panel] if other != best)
        yield _check_lead(f"({panel}) {best} beats all the others", lead)


def _check_lead(statement: str, lead: Estimate, is_undecided: bool = False) -> Claim:
    if is_undecided:
        verdict = UNDECIDED
    elif abs(lead) <= _SIGNIFICANT_STDERRS * lead.stderr:
        verdict = TOO_CLOSE
    else:
        verdict = AGREES if lead > 0 else DIFFERS
    return Claim("ranking", statement, paper="leads", ours=f"{lead:+.2f} dB", verdict=verdict)


def _check_bounds(results: Results) -> Iterator[Claim]:
    for (panel, name), bound in results.bounds.items():
        curve = results.curves[panel, name]
        margin = _BOUND_STDERRS * np.hypot(bound.stderr, curve.stderr)
        is_upper_bound = all(bound.ber >= curve.ber - margin)
        gap_db = bound.crossing(TARGET_BER) - results.snr(panel, name)
        yield Claim(
            topic="bound",
            statement=f"({panel}) Union bound of {name}",
            paper="holds",
            ours=f"{'holds' if is_upper_bound else 'fails'}, gap {gap_db:.2f} dB",
            verdict=AGREES if is_upper_bound and abs(gap_db) <= GAIN_TOLERANCE_DB else DIFFERS,
        )


def _check_floors(results: Results) -> Iterator[Claim]:
    for (panel, name), floor in results.floors.items():
        is_limit = floor.upper_limit[0]
        ber = Estimate(floor.ber[0], floor.stderr[0])
        yield Claim(
            topic="detection",
            statement=f"({panel}) Noise-free BER of decoupled {name}",
            paper="0, as ML",
            ours=f"below {ber.value:.1e}" if is_limit else f"{ber:.3f}",
            verdict=AGREES if is_limit else DIFFERS,
        )


def _check_equal(topic: str, statement: str, paper: object, ours: object) -> Claim:
    return Claim(topic, statement, str(paper), str(ours), AGREES if paper == ours else DIFFERS)


def _check_mapping() -> Iterator[Claim]:
    check = partial(_check_equal, "mapping")
    for panel, schemes in PANELS.items():
        etas = " or ".join({str(scheme.eta) for scheme in schemes.values()})
        yield check(rf"({panel}) $\eta$ of every scheme", _ETA[panel], etas)
    sizes = " or ".join({str(scheme.n_t) for scheme in PANELS["a"].values()})
    yield check("(a) $N_t$ of every scheme", "16", sizes)
    for (scheme, bits), expected in zip(EXAMPLES, _ACTIVE_COLUMNS, strict=True):
        columns = np.flatnonzero(scheme.modulate([*bits, 0, 0])).tolist()
        word = "".join(map(str, bits))
        yield check(f"Columns that {word} activates in {scheme.name}", expected, columns)
    for panel in "bc":
        energies = np.sum(abs(PANELS[panel]["2D-QSM"].codebook) ** 2, axis=1)
        yield check(f"({panel}) Mean energy of 2D-QSM", 1.0, round(energies.mean(), 9))
    gsm_bits = PANELS["c"]["2D-GSM"].bit_fields
    qsm_bits = PANELS["c"]["2D-QSM"].bit_fields
    extra_bits = gsm_bits["pinch"] - qsm_bits["p_re"] - qsm_bits["p_im"]
    yield check("(c) Pinch bits of 2D-GSM beyond 2D-QSM", 1, extra_bits)
    extra_bits = gsm_bits["waveguide"] - qsm_bits["pair"]
    yield check("(c) Waveguide bits of 2D-GSM beyond 2D-QSM", 1, extra_bits)


def _check_complexity() -> Iterator[Claim]:
    check = partial(_check_equal, "complexity")

    def count_total(panel: str, name: str) -> int:
        return complexity(PANELS[panel][name]).total

    for panel, counts in _OPERATION_COUNTS.items():
        for name, count in counts.items():
            yield check(
                f"({panel}) Operations of {name}", f"{count:,}", f"{count_total(panel, name):,}"
            )
    for panel, name, reference, printed in _PERCENTAGES:
        percentage = 100 * (count_total(panel, name) / count_total(panel, reference) - 1)
        decimals = len(printed.partition(".")[2])
        yield check(
            f"({panel}) {name} against {reference}", f"{printed} %", f"{percentage:+.{decimals}f} %"
        )
    for panel, name in _FEWEST_OPERATIONS.items():
        cheapest = min(PANELS[panel], key=partial(count_total, panel))
        yield check(f"({panel}) Fewest operations by Table II", name, cheapest)
