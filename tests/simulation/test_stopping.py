"""Sweeps that run past the SNRs at which errors can be counted."""

import json
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import pass_sm as ps
from pass_sm.simulation import monte_carlo
from pass_sm.simulation.executor import InlineExecutor

pytestmark = pytest.mark.filterwarnings("ignore::pass_sm.PrecisionWarning")

BPSK = ps.SM(1, 1, 2)
CHANNEL = ps.Measured(np.ones((1, 1, 1)))
MAX_SYMBOLS = 128_000
REDUCED_SYMBOLS = MAX_SYMBOLS // 100
FIRST_SNR_DB = 20  # from here on, the noise causes no error


def create_detector(rates):
    """Return a detector with the BER ``rates[k]`` at ``FIRST_SNR_DB + k`` dB."""

    def detect(y, h, n0):
        rate = rates[round(-10 * np.log10(n0)) - FIRST_SNR_DB]
        uniform = y[:, 0].imag * 1e6 % 1
        return ps.detect(BPSK, y, h) ^ (uniform < rate)

    return detect


def simulate_rates(rates, **options):
    snr_db = FIRST_SNR_DB + np.arange(len(rates))
    options = {"max_symbols": MAX_SYMBOLS, "detector": create_detector(rates)} | options
    return ps.simulate(BPSK, CHANNEL, snr_db, **options)


@pytest.mark.parametrize("max_symbols", [MAX_SYMBOLS, 4 * MAX_SYMBOLS])
def test_error_free_points_stop_early_with_limits_from_own_symbols(max_symbols):
    curve = simulate_rates([0.1, 0, 0, 0], max_symbols=max_symbols)
    assert curve.symbols[1:].tolist() == [max_symbols, max_symbols // 100, max_symbols // 100]
    assert curve.upper_limit[1:].all()
    assert curve.ber[1:] == pytest.approx(3 / curve.symbols[1:])


def test_lowest_point_keeps_full_budget():
    assert simulate_rates([0, 0]).symbols.tolist() == [MAX_SYMBOLS, REDUCED_SYMBOLS]


@pytest.mark.parametrize("options", [{"rel_error": None}, {"min_ber": 3 / MAX_SYMBOLS}])
def test_explicit_count_or_limit_keeps_full_budget(options):
    assert (simulate_rates([0, 0, 0], **options).symbols == MAX_SYMBOLS).all()


def test_errors_that_return_at_high_snr_are_counted():
    curve = simulate_rates([0.1, 0, 0, 0, 0.01])
    assert curve.symbols[1:4].tolist() == [MAX_SYMBOLS, REDUCED_SYMBOLS, MAX_SYMBOLS]
    assert curve.converged[-1]
    assert curve.ber[-1] == pytest.approx(0.01, abs=4 * curve.stderr[-1])


def test_stopped_points_continue_along_countable_floor():
    """The floor has 51 errors in the full budget, and often none in the reduced one."""
    late_start_count = 0
    for seed in range(4):
        curve = simulate_rates([4e-4] * 4, seed=seed)
        expected = simulate_rates([4e-4] * 4, seed=seed, rel_error=None)
        assert curve.ber == pytest.approx(expected.ber, rel=1e-12)
        prefix = simulate_rates([4e-4], seed=seed, rel_error=None, max_symbols=REDUCED_SYMBOLS)
        late_start_count += prefix.upper_limit[0]
    assert late_start_count


def test_early_stop_resumes_to_same_result_on_any_executor(tmp_path, monkeypatch):
    class InterruptingExecutor(InlineExecutor):
        def submit(self, *arguments):
            for file in tmp_path.glob("*.json"):
                if json.loads(file.read_text())["run"]["round"] > completed_rounds:
                    raise KeyboardInterrupt
            return super().submit(*arguments)

    monkeypatch.setattr("pass_sm.simulation.checkpoint._SAVE_INTERVAL", 0)
    rates = [4e-4, 4e-4, 0, 0, 0, 0.01]
    expected = simulate_rates(rates, executor=ThreadPoolExecutor(3))
    for completed_rounds in range(3):  # noqa: B007, since the executor reads it
        with pytest.raises(KeyboardInterrupt):
            simulate_rates(rates, executor=InterruptingExecutor(), results=tmp_path)
    assert simulate_rates(rates, results=tmp_path) == expected


@pytest.mark.parametrize(
    ("channel", "options", "is_skipped"),
    [
        (ps.Rayleigh(), {"detector": "pruned"}, True),
        (ps.Rayleigh(), {"detector": "exhaustive"}, True),
        (ps.Rayleigh(), {"detector": "list"}, True),
        (ps.Rayleigh(), {"detector": "list", "list_size": 64}, False),
        (ps.Rayleigh(pilot_energy=1), {"detector": "pruned"}, False),
        (ps.Rayleigh(csi_error=1e-6), {"detector": "pruned"}, False),
    ],
)
def test_only_exact_detectors_with_true_h_skip_higher_snrs(
    channel, options, is_skipped, monkeypatch
):
    spy = mock.Mock(wraps=ps.detect)
    monkeypatch.setattr(monte_carlo, "detect", spy)
    request = ps.QSM(2, 2, 4), channel, [5, 10, 40, 50, 60], 0, None, 4096, "monte-carlo"
    curve = ps.simulate(*request, **options)
    assert sum(len(call.args[1]) for call in spy.call_args_list) == 4096 * (3 if is_skipped else 5)
    assert curve.ber == pytest.approx(ps.simulate(*request).ber)


@pytest.mark.parametrize("detector", ["ml", "pruned"])
def test_exact_detectors_with_true_h_keep_full_budget(detector):
    options = {"max_symbols": 5000, "method": "monte-carlo", "detector": detector}
    assert (ps.simulate(BPSK, CHANNEL, [20, 30, 40], **options).symbols == 5000).all()
