import csv
import dataclasses
import gc
import itertools
import math
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, special

import pass_sm as ps
from pass_sm.optimise import baselines, placement
from pass_sm.optimise.contest import CodedLink, generate_poses
from pass_sm.simulation import executor as executor_module
from pass_sm.simulation.importance_sampling import compute_chernoff_factor

from ..helpers import ROOT

REFERENCE_ROWS = list(csv.DictReader((ROOT / "tests/data/rivals.csv").read_text().splitlines()))
ENTRIES = {
    "one pinch": ("nothing", "one pinch"),
    "nearest of 4 x 8": ("nearest", "selection"),
    "Alamouti on 2 x 1": ("nothing", "Alamouti"),
}


def get_entry(name, *arguments, **options):
    return ps.contest(*arguments, only=name, **options)[name]


def is_consistent(a, b):
    return abs((a - b).value) < 4 * (a - b).stderr


@pytest.mark.parametrize("row", REFERENCE_ROWS, ids=lambda row: "-".join(row.values()))
def test_exact_snr_matches_reference_table(row):
    knows, name = ENTRIES[row["link"]]
    entry = get_entry(name, int(row["eta"]), ps.Room(int(row["n_r"]), float(row["k_db"])), knows)
    assert entry.snr_db.value == pytest.approx(float(row["snr_db"]), abs=0.05)


@pytest.mark.parametrize(
    ("name", "knows", "room"),
    [
        ("one pinch", "nothing", ps.Room(2, 5, blockage=0.05, waveguide_loss=0.3, d_x=9)),
        ("one pinch", "nothing", ps.Room(1, math.inf, ue=(3, 4, 1))),
        ("wide beam", "roughly", ps.Room(2, 10, blockage=0.1)),
        ("wide beam", "roughly", ps.Room(8, -math.inf)),
    ],
)
def test_exact_snr_matches_simulation(name, knows, room):
    entry = get_entry(name, 6, room, knows, ber=1e-3)
    assert is_consistent(entry.snr_db, ps.required_snr(entry.scheme, entry.room, 1e-3))


@pytest.mark.parametrize(("eta", "knows"), [(2, "nothing"), (5, "nothing"), (3, "roughly")])
def test_alamouti_snr_matches_explicit_combining(eta, knows):
    entry = get_entry("Alamouti", eta, ps.Room(2, 3, blockage=0.03), knows, ber=1e-2)
    rng = np.random.default_rng(0)
    n = 60_000
    points = ps.qam(2**eta)
    scheme = entry.scheme
    h = entry.room.sample(scheme, n).reshape(n, 2, 2, -1).sum(axis=-1) / scheme.n_t**0.5
    a, b = np.moveaxis(h, -1, 0) * 10 ** (entry.snr_db.value / 20)
    sent = rng.integers(2**eta, size=(2, n))
    first, second = points[sent][..., None]
    noise = rng.normal(scale=0.5**0.5, size=(2, n, 2, 2)) @ [1, 1j]
    y = a * first + b * second + noise[0], b * first.conj() - a * second.conj() + noise[1]
    combined = (a.conj() * y[0] + b * y[1].conj()).sum(1) / (abs(a) ** 2 + abs(b) ** 2).sum(1)
    error_masks = abs(combined[:, None] - points).argmin(axis=1) ^ sent[0]
    error_rates = (error_masks[:, None] >> np.arange(eta) & 1).mean(axis=1)
    assert abs(error_rates.mean() - 1e-2) < 4 * error_rates.std() / n**0.5


def test_selection_matches_full_array_with_waveguide_loss():
    room = ps.Room(2, 10, waveguide_loss=0.4)
    entry = get_entry("selection", 4, room, "nearest", ber=1e-2)
    x, y = np.meshgrid((np.arange(8) + 0.5) * 2.5, (np.arange(4) + 0.5) * 5)
    powers = 10 ** (0.4 * (x - 1.25) / 10)  # that give every block the first one's signal

    def draw_channel(rng, n):
        ue_x, ue_y = rng.uniform(0, 20, (2, n, 1))
        d = np.sqrt((ue_x - x.ravel()) ** 2 + (ue_y - y.ravel()) ** 2 + 4)
        k = d.argmin(axis=1)
        gain = powers.ravel()[k] / powers.mean() * 10 ** (-0.4 * x.ravel()[k] / 10)
        fading = (10 / 11) ** 0.5 + rng.normal(scale=22**-0.5, size=(n, 2, 1, 2)) @ [1, 1j]
        return (room.wavelength / (4 * np.pi * d.min(axis=1)) * gain**0.5)[:, None, None] * fading

    assert is_consistent(
        entry.snr_db, ps.required_snr(ps.SM(1, 1, 16), ps.Drawn(draw_channel), 1e-2)
    )
    assert (entry.feedback_bits, entry.switches, entry.rf_chains) == (5, False, 1)


@pytest.mark.parametrize("outage", [0.05, 0.3])
def test_qpsk_outage_matches_distance_quantile(outage):
    z, weights = np.polynomial.hermite_e.hermegauss(60)

    def compute_information(snr):  # in bits, of one branch of QPSK
        nats = weights @ special.log_expit(2 * snr + 2 * snr**0.5 * z) / weights.sum()
        return 1 + nats / np.log(2)

    room = ps.Room(2, math.inf)
    x, y = np.meshgrid(*[np.linspace(-10, 10, 801)] * 2)
    farthest = np.quantile(x**2 + y**2 + 4, 1 - outage)
    received = optimize.brentq(lambda snr: compute_information(snr) - 0.75, 0.1, 100)
    expected = 10 * np.log10(received / 2 * farthest * (4 * np.pi / room.wavelength) ** 2)
    options = {"code_rate": 0.75, "outage": outage}
    runs = [get_entry("one pinch", 2, room, seed=seed, **options).snr_db for seed in range(4)]
    assert all(abs(run.value - expected) < 4 * run.stderr for run in runs), (runs, expected)


@pytest.mark.parametrize("name", ["one pinch", "GSM", "2 streams with an index", "QSM"])
@pytest.mark.parametrize("room", [ps.Room(2, 5, (4, 13, 1)), ps.Room(1, -5, (4, 13, 1))], ids=repr)
def test_coded_snr_at_fixed_ue_reaches_rate(name, room):
    result = get_entry(name, 6, room, code_rate=0.75)
    snr_db = result.snr_db.value + 3 * result.snr_db.stderr * np.array([-1, 1])
    information = ps.mutual_information(result.scheme, room, snr_db, symbols=50_000)
    assert information.bits[0] < 4.5 < information.bits[1] and result.snr_db.stderr < 0.2


@pytest.mark.parametrize("side", [0.2, 4, 20])
def test_coded_outage_for_random_ue_is_unbiased(side):
    """With one antenna and one pinch, every pose has the same curve, shifted by its path loss."""
    room = ps.Room(1, -math.inf, ue_area=((10 - side / 2, 10 + side / 2),) * 2)
    grid_db = np.arange(5, 20)
    information = ps.mutual_information(ps.SM(1, 1, 16), ps.Rayleigh(1), grid_db, symbols=50_000)
    x, y = np.meshgrid(*[np.linspace(-side / 2, side / 2, 401)] * 2)
    path_loss = np.quantile(x**2 + y**2 + 4, 0.9) * (4 * np.pi / room.wavelength) ** 2
    expected = np.interp(3, information.bits, grid_db) + 10 * np.log10(path_loss)
    runs = [get_entry("one pinch", 4, room, code_rate=0.75, seed=seed).snr_db for seed in range(4)]
    assert abs(np.mean([run.value for run in runs]) - expected) < 0.25
    assert all(abs(run.value - expected) < 4 * math.hypot(run.stderr, 0.03) for run in runs)


def test_pose_with_no_path_is_outage():
    room = ps.Room(k_db=math.inf, blockage=0.003)
    assert is_consistent(
        get_entry("one pinch", 4, room, code_rate=0.75).snr_db, ps.Estimate(71.0, 0.05)
    )


def test_exact_snr_averages_over_azimuth():
    result = get_entry("wide beam", 4, ps.Room(8, antenna_spacing=10), "roughly")
    assert result.snr_db.value == pytest.approx(66.44, abs=0.05)


def test_exact_snr_with_large_array_gain():
    result = get_entry(
        "Alamouti", 2, ps.Room(512, math.inf, (10, 10, 0), antenna_spacing=0), ber=0.3
    )
    gain = (result.room.wavelength / (4 * np.pi)) ** 2 / (5**2 + 2**2)
    expected = 10 * np.log10(special.ndtri(0.3) ** 2 / (512 * gain))
    assert result.snr_db.value == pytest.approx(expected, abs=0.02)


def test_contest_distinguishes_floor_from_search_limit():
    with pytest.raises(ValueError, match="search's limit"):
        get_entry("one pinch", 2, ps.Room(1, 0), ber=1e-13)
    assert get_entry("one pinch", 2, ps.Room(1, math.inf, blockage=0.01)).snr_db.value == math.inf


def test_contest_supports_membership_and_any_collection_of_names():
    for only in frozenset(["one pinch"]), {"one pinch": 1}.keys(), np.array(["one pinch"]):
        result = ps.contest(2, only=only)
        assert "one pinch" in result and "GSM" not in result and list(result) == [*result.entries]


def test_contest_cache_ignores_and_releases_executor():
    options = {"room": ps.Room(d_x=19), "ber": 1e-2, "only": "SM"}
    with ThreadPoolExecutor(1) as executor:
        first = ps.contest(3, executor=executor, **options)
    assert ps.contest(3, executor=executor, **options) == first  # a closed one would raise
    reference = weakref.ref(executor)
    del executor
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    "search",
    [
        lambda: ps.contest(12, knows="exactly", poses=1000, only=["beam", "GSM"]),
        lambda: ps.design(4, 1, 2, 1e-3, ps.Room(), rel_error=1e-6, max_symbols=10**15),
    ],
    ids=["contest", "design"],
)
def test_keyboard_interrupt_cancels_running_tasks(search, monkeypatch):
    """Either search would run for hours if its threads went on."""
    call_count = itertools.count()

    def interrupt_main_thread(*arguments):
        if next(call_count) == 60:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return compute_chernoff_factor(*arguments)

    def count_jobs(*arguments):
        interrupt_main_thread(0)
        return run_job(*arguments)

    run_job = executor_module._run_job
    monkeypatch.setattr(placement, "compute_chernoff_factor", interrupt_main_thread)
    monkeypatch.setattr(executor_module, "_run_job", count_jobs)
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            search()
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    assert next(call_count) < 200


def test_coded_snr_is_infinite_for_coincident_pinches():
    link = baselines.Transmitter(ps.SM(1, 2, 2), "")
    room = ps.Room(1, math.inf, pinches=[[5, 5, 3], [5, 5, 3]])
    coded = CodedLink(link, room, generate_poses(room, 8, 0), 0.75, 0)
    assert coded.estimate_outage_snr(0.1, is_screening=True).value == math.inf


@pytest.mark.parametrize("knows", baselines.KNOWLEDGE_LEVELS)
def test_shortlists_match_rate_and_budget(knows):
    rng = np.random.default_rng(0)
    for eta, n_wg, n_p, chains in rng.integers([2, 1, 1, 1], [15, 7, 10, 6], (25, 4)).tolist():
        budget = baselines.ResourceBudget(knows, n_wg, n_p, chains, 1.0)
        for link in (link for links in budget.create_shortlists(eta).values() for link in links):
            scheme = link.scheme
            parts = getattr(link.scheme, "parts", [link.scheme])
            assert scheme.eta == eta and scheme.n_wg <= n_wg and scheme.n_p <= n_p
            assert link.rf_chains == len(parts) + link.alamouti <= chains
            assert link.switches == any(part.m < 2**part.eta for part in parts)
            assert all(part.m == 2 or f"{part.m}-" in link.configuration for part in parts)
            assert len(budget.create_block(link, ps.Room()).pinch_positions(scheme)) == scheme.n_t


@pytest.mark.slow
@pytest.mark.parametrize("room", [ps.Room(2, 0), ps.Room(4, 10)])
def test_shortlist_is_near_best_index_scheme(room):
    result = ps.contest(6, room, max_n_wg=2, max_n_p=4, only=["SM", "GSM", "QSM"], rel_error=0.05)
    design = ps.design(6, 2, 4, channel=room, max_m=32, constellations=("qam", "psk", "cross"))
    best = min(c.snr_db for c in design.candidates)
    assert (result.entries[0].snr_db - best).value < 0.5 + 3 * best.stderr


@pytest.mark.slow
def test_gsm_shortlist_covers_room_and_keeps_waveguides():
    reference_snr = ps.required_snr(
        ps.GSM(4, 5, 4, 2, 8, constellation="psk"), ps.Room(), rel_error=0.1
    )
    assert (ps.contest(6, only="GSM", rel_error=0.1)["GSM"].snr_db - reference_snr).value < 0.7
    uninformed, informed = (
        ps.contest(12, None, k, only="GSM")["GSM"] for k in ("nothing", "nearest")
    )
    assert not uninformed.leads(informed)


def test_ranks_handle_ties_and_paired_poses():
    template = get_entry("one pinch", 2)
    snrs = [(80, 0.01), (80.4, 0.01), (81.2, 0.5), (81.3, 0.01), (math.inf, math.inf)]
    result = ps.Contest(tuple(dataclasses.replace(template, snr_db=ps.Estimate(*n)) for n in snrs))
    assert result.ranks == [1, 1, 1, 4, 5] == [row["rank"] for row in result.rows()]
    assert len(result.winners) == 3 and "not reached" in repr(result)
    a, b = (
        dataclasses.replace(
            template, snr_db=ps.Estimate(75 + k, 3), by_pose=(70 + k, 75 + k, 80 + k)
        )
        for k in (0, 1)
    )
    assert a.leads(b) and not b.leads(a)


def create_placed_entries(gains_db):
    """Return two entries, of which the first needs `gains_db` less at the poses."""
    template = get_entry("one pinch", 2)
    reference_db = np.linspace(70, 80, len(gains_db))
    return [
        dataclasses.replace(template, snr_db=ps.Estimate(snr_db.mean(), 3), by_pose=tuple(snr_db))
        for snr_db in (reference_db - gains_db, reference_db)
    ]


@pytest.mark.parametrize(
    ("gains_db", "expected"),
    [
        ([0.6, 0.6, 0.7, 0.8, 1, 6, 8, 8], True),  # at every pose, though t = 2.6
        ([-0.1, 3, 3, 3, 3, 4, 4, 4], True),  # by the t-test alone
        ([-0.6, 0.6, 0.7, 0.8, 1, 6, 8, 8], False),
        ([0.4] * 8, False),
        ([1, 1.5], False),  # t = 5, with one degree of freedom
    ],
)
def test_leads_compares_paired_poses(gains_db, expected):
    better, worse = create_placed_entries(gains_db)
    assert better.leads(worse) == expected and not worse.leads(better)


@pytest.mark.parametrize("pose_count", [2, 3, 8, 20])
def test_leads_rarely_reports_noise(pose_count):
    trial_count = 2000
    gains_db = np.random.default_rng(0).normal(0, 5, (trial_count, pose_count))
    template, _ = create_placed_entries(np.zeros(pose_count))
    false_lead_count = sum(
        dataclasses.replace(template, by_pose=tuple(template.by_pose - gains)).leads(template)
        for gains in gains_db
    )
    expected_limit = 0.01 * trial_count
    assert false_lead_count < expected_limit + 3 * math.sqrt(expected_limit)


def test_gsm_shortlist_on_two_waveguides_tries_longer_rows():
    room = ps.Room(8, -10)
    reference_snr = ps.required_snr(
        ps.GSM(2, 12, 1, 2, 8, constellation="psk"), room, rel_error=0.1
    )
    entry = get_entry("GSM", 10, room, max_n_wg=2, max_n_p=16, rel_error=0.1)
    assert (entry.snr_db - reference_snr).value < 0.5


@pytest.mark.slow
def test_placed_beam_has_full_array_gain():
    options = {"max_n_wg": 1, "max_n_p": 4, "poses": 3, "ber": 1e-3, "rel_error": 0.05}
    room = ps.Room(1, math.inf)
    entry = get_entry("beam", 2, room, "exactly", **options)
    squares = (generate_poses(room, 3, 0)[:, 1] - 10) ** 2 + 4
    one_pinch_snr = special.ndtri(1e-3) ** 2 * squares * (4 * np.pi / room.wavelength) ** 2
    assert entry.by_pose == pytest.approx(10 * np.log10(one_pinch_snr / 4), abs=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": 1}, "eta"),
        ({"eta": 15, "knows": "exactly"}, "14"),
        ({"knows": "all"}, "nearest"),
        ({"room": ps.Rayleigh()}, "Room"),
        ({"room": ps.Room(pilot_energy=1)}, "leave out pilot_energy"),
        ({"room": ps.Room(ue=(1, 1, 0)), "knows": "nearest"}, "leave out ue"),
        ({"code_rate": 1}, "code_rate"),
        ({"only": ["beam"]}, "one pinch"),
        ({"only": 3}, "only"),
        ({"rf_chains": 0}, "rf_chains"),
    ],
)
def test_contest_rejects_invalid_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ps.contest(**{"eta": 4} | options)
