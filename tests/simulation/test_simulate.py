"""`simulate` against reference values and closed forms, and its handling of edge cases."""

import io
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

import pass_sm as ps
from pass_sm import plain
from pass_sm.simulation import sweep
from pass_sm.simulation.executor import InlineExecutor, create_progress_bar

from ..helpers import (
    SCHEMES,
    assert_agrees,
    compute_mrc_bpsk_ber,
    compute_plain_moments,
    gaussian,
    load_references,
)

METHODS = ["monte-carlo", "importance"]
REFERENCES = [
    (scheme, channel, float(row["snr_db"]), float(row["ber"]), float(row["stderr"]), method)
    for name, channel in (("ber_rayleigh.csv", ps.Rayleigh()), ("ber_room.csv", ps.Room()))
    for scheme, row in load_references(name)
    for method in METHODS
    if method == "importance" or float(row["ber"]) > 1e-5
]


@pytest.mark.parametrize(
    ("scheme", "channel", "snr_db", "ber", "stderr", "method"), REFERENCES, ids=str
)
def test_simulate_matches_reference(scheme, channel, snr_db, ber, stderr, method):
    rel_error = 0.04 if method == "importance" and scheme.eta == 13 else 0.01
    assert_agrees(ps.simulate(scheme, channel, snr_db, 0, rel_error, method=method), ber, stderr)


@pytest.mark.parametrize("n_r", [1, 2, 4, 32])
def test_simulate_matches_bpsk_mrc_closed_form(n_r):
    snr_db = [-15, 0, 10, 30, 60]
    curve = ps.simulate(ps.SM(1, 1, 2), ps.Rayleigh(n_r), snr_db, rel_error=0.01)
    assert_agrees(curve, compute_mrc_bpsk_ber(snr_db, n_r))
    assert set(curve.method) == set(METHODS)


def test_simulate_matches_qpsk_awgn_down_to_1e_200():
    snr_db = np.array([0, 10, 20, 29.6])
    curve = ps.simulate(ps.SM(1, 1, 4), ps.Measured([[1j]]), snr_db, rel_error=0.01)
    assert_agrees(curve, special.erfc(np.sqrt(10 ** (snr_db / 10) / 2)) / 2)


CHANNELS_AND_SNRS = [
    (ps.Room(2), 92),
    (ps.Room(2, np.inf), 85),
    (ps.Room(2, -np.inf, (0, 20, 0)), 92),
    (ps.Room(2, 10, (7, 12, 0.5)), 80),
    (ps.Room(2, 10, (7, 12, 0.5), blockage=0.05, waveguide_loss=0.2), 90),
    (ps.Room(2, np.inf, blockage=0.02), 95),  # zero columns cause exact ties
    (ps.Rayleigh(1), 25),
]


@pytest.mark.slow
@pytest.mark.parametrize(("index", "scheme"), list(enumerate(SCHEMES)), ids=repr)
def test_importance_sampling_matches_monte_carlo(index, scheme):
    measured = ps.Measured(gaussian(np.random.default_rng(index), 30, 2, scheme.n_t))
    for channel, snr_db in [*CHANNELS_AND_SNRS[index % 2 :: 2], (measured, 12)]:
        expected = ps.simulate(scheme, channel, snr_db, index, 0.03, method="monte-carlo")
        actual = ps.simulate(scheme, channel, snr_db, index, 0.03, method="importance")
        assert_agrees(actual, expected.ber, expected.stderr)


@pytest.mark.parametrize(
    "options", [{"waveguide_loss": 0.5}, {"blockage": 0.08}, {"csi_error": 0.03}], ids=str
)
def test_impairment_matches_numpy_reference(options):
    scheme = ps.QSM(2, 2, 4)
    room = ps.Room(2, **options)
    n = 150_000
    rng = np.random.default_rng(0)
    mean, variance = compute_plain_moments(room, scheme, rng, n)
    h = plain.fade(rng, mean, variance)
    power = abs(mean) ** 2 + variance
    sent = rng.integers(2**scheme.eta, size=n)
    y = np.einsum("nrt,nt->nr", h, scheme.codebook[sent]) + gaussian(rng, n, 2) * 10 ** (-85 / 20)
    h_known = h + np.sqrt(room.csi_error * power) * gaussian(rng, *h.shape)
    decided = plain.distances(y, h_known, scheme.codebook).argmin(axis=1)
    errors = plain.bit_errors(decided, sent) / scheme.eta
    curve = ps.simulate(scheme, room, [70, 85], rel_error=0.01)
    assert abs(curve.ber[1] - errors.mean()) < 4 * np.hypot(curve.stderr[1], stats.sem(errors))
    assert curve.ber[1] > 1.3 * ps.simulate(scheme, ps.Room(2), 85).ber[0]


def test_room_without_impairments_matches_plain_model():
    def draw(rng, n):
        return plain.fade(rng, *plain.moments(plain.pinch_grid(1, 5), plain.random_ue(rng, n)))

    room = ps.Room(waveguide_loss=0, blockage=0, csi_error=0)
    expected = plain.simulate(plain.gsm_codebook(1, 5, 1, 2, 4), draw, 72)
    assert_agrees(ps.simulate(ps.GSM(1, 5, 1, 2, 4), room, 72, rel_error=0.01), *expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "channel", "snr_db", "method"),
    [
        (ps.QSM(2, 2, 4), ps.Room(), 75, "monte-carlo"),
        (ps.QSM(2, 8, 4), ps.Room(), 105, "importance"),
        (ps.SM(1, 16, 16), ps.Rayleigh(), 16, "auto"),
    ],
    ids=str,
)
def test_standard_error_has_nominal_coverage(scheme, channel, snr_db, method):
    run_count = 400
    nominal_coverage = 0.954  # of two standard errors
    reference = ps.simulate(scheme, channel, snr_db, 10**6, 0.005, 10**8, method)
    options = {"method": method, "executor": InlineExecutor()}
    curves = [ps.simulate(scheme, channel, snr_db, seed, **options) for seed in range(run_count)]
    ber, stderr = np.array([(curve.ber[0], curve.stderr[0]) for curve in curves]).T
    assert (stderr <= 0.05 * ber).all()
    # The mean of the runs is more precise than the reference, which is used to check that mean.
    coverage = np.mean(abs(ber - ber.mean()) < 2 * stderr)
    coverage_stderr = np.sqrt(nominal_coverage * (1 - nominal_coverage) / run_count)
    assert coverage > nominal_coverage - 3 * coverage_stderr
    # Importance sampling adds `max_sample` to its standard error, which is thus conservative.
    assert stderr.mean() < (1.1 if method == "monte-carlo" else 1.7) * ber.std()
    assert_agrees(reference, ber.mean(), stats.sem(ber))


def test_monte_carlo_without_errors_gives_upper_limit():
    options = {"max_symbols": 3000, "method": "monte-carlo"}
    curve = ps.simulate(ps.SM(1, 4, 4), ps.Room(), [60, 140], **options)
    assert curve.upper_limit.tolist() == [False, True]
    assert curve.ber[1] == pytest.approx(3 / 3000)
    assert curve.symbols[1] == 3000
    assert "< 1.00e-03" in str(curve)


@pytest.mark.parametrize(
    ("snr_db", "min_limit"), [(-100, 0.5), (0, 0.5), (112, 4e-7), (165, 1e-12)]
)
def test_importance_sampling_with_few_samples_gives_valid_upper_limit(snr_db, min_limit):
    room = ps.Room(k_db=np.inf)
    curve = ps.simulate(ps.QSM(4, 8, 4), room, snr_db, max_symbols=64, method="importance")
    assert curve.upper_limit[0]
    assert curve.ber[0] >= min_limit


def test_underflowing_ber_gives_upper_limit():
    curve = ps.simulate(ps.SM(1, 1, 2), ps.Measured([[1]]), 60)
    assert curve.upper_limit[0]
    assert 0 < curve.ber[0] < 1e-250
    assert curve.symbols[0] < 10**4


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("max_symbols", [1, 2, 17, 12_345])
def test_simulate_without_rel_error_runs_max_symbols(method, max_symbols):
    for scheme in ps.QSM(2, 4, 4), ps.GSM(3, 3, 2, 2, 64):
        curve = ps.simulate(scheme, ps.Room(), [70, 100], 0, None, max_symbols, method)
        assert (curve.symbols == max_symbols).all()
        assert (curve.ber > 0).all()


def test_simulate_accepts_numpy_scalars_and_unsorted_snrs():
    scheme = ps.QSM(np.int64(2), np.uint8(4), np.int32(4))
    room = ps.Room(np.int16(4), np.float32(10))
    shuffled = ps.simulate(scheme, room, [90, 70, 90, 80], np.int64(3), max_symbols=1e6)
    ordered = ps.simulate(ps.QSM(2, 4, 4), ps.Room(), range(70, 91, 10), 3, max_symbols=10**6)
    assert shuffled.snr_db.tolist() == [90, 70, 90, 80]
    np.testing.assert_array_equal(shuffled.ber, ordered.ber[[2, 0, 2, 1]])
    assert shuffled.snr_at(1e-3, warn=False) == ordered.snr_at(1e-3, warn=False)
    assert ps.simulate(scheme, room, 80).ber.shape == (1,)


@pytest.mark.parametrize(
    ("channel", "options"),
    [(ps.Room(k_db=np.inf, csi_error=0.01), {}), (ps.Rayleigh(), {"detector": "list"})],
    ids=str,
)
def test_auto_selects_monte_carlo_if_importance_sampling_is_unsupported(channel, options):
    curve = ps.simulate(ps.QSM(2, 2, 4), channel, [5, 30], max_symbols=5000, **options)
    assert set(curve.method) == {"monte-carlo"}


def test_custom_codebook_matches_built_in_scheme():
    scheme = ps.GSM(2, 4, 1, 2, 16)
    actual = ps.simulate(ps.Codebook(scheme.codebook, n_wg=2), ps.Room(), [75, 100], rel_error=0.03)
    expected = ps.simulate(scheme, ps.Room(), [75, 100], seed=1, rel_error=0.03)
    assert_agrees(actual, expected.ber, expected.stderr)


def test_peak_memory_is_independent_of_max_symbols(monkeypatch):
    monkeypatch.setattr(sweep, "_MAX_JOBS", 4)  # so that 10**6 symbols fill a round
    options = {"method": "monte-carlo", "executor": InlineExecutor()}
    peak_bytes = []
    for max_symbols in 1000, 10**6, 6 * 10**6:  # the first run is a warm-up
        tracemalloc.start()
        ps.simulate(ps.SM(1, 1, 2), ps.Rayleigh(1), 0, 0, None, max_symbols, **options)
        peak_bytes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peak_bytes[2] < 1.5 * peak_bytes[1]


def test_progress_bar_is_shown_on_request_or_in_terminal(capsys, monkeypatch):
    ps.simulate(ps.SM(1, 4, 4), ps.Room(), [70, 90], progress=True)
    assert "100%" in capsys.readouterr().err
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    stream = io.StringIO()
    monkeypatch.setattr(sys, "stderr", stream)
    assert create_progress_bar(None).disable
    stream.isatty = lambda: True
    assert not create_progress_bar(None).disable


def test_entry_points_warn_if_snrs_ignore_path_loss(recwarn):
    scheme = ps.QSM(2, 2, 4)
    for entry_point in ps.simulate, ps.study, ps.union_bound, ps.mutual_information:
        with pytest.warns(UserWarning, match=r"loss of 6\d dB.*range\(55, 106, 5\)") as caught:
            entry_point(scheme, ps.Room(), range(0, 31, 10))
        assert [warning.filename for warning in caught] == [__file__]
    ber = ps.simulate(scheme, ps.Room(), range(55, 106, 5)).ber
    ps.simulate(scheme, ps.Rayleigh(), -20)
    assert ber[0] > 1e-2
    assert ber[-1] < 1e-6
    assert not recwarn.list
