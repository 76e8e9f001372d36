"""The sequence of symbols, and the error counts of plain Monte Carlo."""

import csv

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import plain
from pass_sm.channel.link import bind_channel
from pass_sm.codebook.base import ErrorMetric
from pass_sm.simulation.monte_carlo import SymbolSequence, count_symbol_errors

from ..helpers import DATA, assert_agrees, evaluate_cell

with (DATA / "own_parts.csv").open() as file:
    REFERENCE_ROWS = [row for row in csv.DictReader(file) if row["what"] == "rate"]


def create_sequence(scheme, channel, seed=0):
    return SymbolSequence(bind_channel(scheme, channel), np.random.SeedSequence(seed))


@pytest.mark.parametrize("row", REFERENCE_ROWS, ids=lambda row: " ".join(list(row.values())[:4]))
def test_monte_carlo_matches_reference_rates(row):
    scheme = evaluate_cell(row["scheme"])
    channel = evaluate_cell(row["channel"])
    options = {"errors": row["errors"], "method": "monte-carlo", "rel_error": 0.02}
    curve = ps.simulate(scheme, channel, float(row["snr_db"]), **options)
    assert_agrees(curve, float(row["value"]), float(row["stderr"]))


@pytest.mark.parametrize("channel", [ps.Room(blockage=0.1, pilot_energy=1), ps.Rayleigh(2)])
def test_symbol_draws_depend_only_on_index(channel):
    symbols = create_sequence(ps.SM(2, 2, 4), channel, seed=3)
    (full_batch,) = symbols.iter_batches(0, 500)
    (tail_batch,) = symbols.iter_batches(208, 292)
    for full_array, tail_array in zip(full_batch, tail_batch, strict=True):
        np.testing.assert_array_equal(full_array[208:], tail_array)


def test_symbol_draws_are_uncorrelated_at_every_lag():
    n = 2**18
    symbols = create_sequence(ps.SM(1, 1, 2), ps.Rayleigh(1))
    h = np.concatenate([batch.h.ravel() for batch in symbols.iter_batches(0, n)])
    for values in h, abs(h) ** 2 - 1:
        autocorrelation = np.fft.ifft(abs(np.fft.fft(values)) ** 2)[1:] / n
        assert abs(autocorrelation).max() < 6 / np.sqrt(n)


@pytest.mark.parametrize("errors", ["bits", "words", "p_re", ["symbol", "pair"], ("p_im",)])
def test_count_symbol_errors_counts_selected_bits(errors):
    scheme = ps.QSM(4, 2, 16)
    snr_db = np.arange(0.0, 40, 2)
    n = 3000
    symbols = create_sequence(scheme, ps.Rayleigh(2))
    (batch,) = symbols.iter_batches(0, n)
    bit_fields = np.repeat(list(scheme.bit_fields), list(scheme.bit_fields.values()))
    expected_rates = []
    for sigma in 10 ** (-snr_db / 20):
        decided = plain.detect_ml(*batch.add_noise(sigma), scheme.codebook)
        is_wrong = scheme.bits(decided) != scheme.bits(batch.sent)
        if errors == "words":
            is_wrong = is_wrong.any(axis=1)
        elif errors != "bits":
            is_wrong = is_wrong[:, np.isin(bit_fields, errors)]
        expected_rates.append(is_wrong.mean())
    metric = ErrorMetric.from_scheme(scheme, errors)
    for detector in "ml", "pruned":
        results = count_symbol_errors(symbols, snr_db, detector, None, metric, n, 0)
        assert [statistics.mean for statistics in results] == pytest.approx(expected_rates)


@pytest.mark.parametrize("errors", ["word", [], ["bits", "symbol"], "waveguide", 3, None])
def test_simulate_rejects_invalid_errors(errors):
    with pytest.raises((TypeError, ValueError), match=r"errors must be.*'pinch', 'symbol'"):
        ps.simulate(ps.SM(1, 4, 4), ps.Rayleigh(), 0, errors=errors)
