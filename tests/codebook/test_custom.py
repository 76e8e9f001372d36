"""The name, the bit fields and the energy of a `Codebook`."""

import dataclasses
import pickle

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import plain

from ..helpers import assert_agrees

GSM = ps.GSM(2, 4, 1, 2, 4)
UNIT = ps.Codebook(GSM.codebook, 2)
LOSS_DB = 50
LOSSY = ps.Codebook(GSM.codebook * 10 ** (-LOSS_DB / 20), 2, unit_energy=False)
FIXED_ROOM = ps.Room(ue=(7, 12, 0.5))


def test_default_codebook_keeps_hash_and_repr():
    scheme = ps.Codebook([[1, 0], [0, 1j]])
    assert hash(scheme) == 1053070441749020716  # seeds are derived from it
    assert repr(scheme) == "Codebook(vectors=<2x2 array e9d41f>, n_wg=1)"
    assert scheme == ps.Codebook(scheme.vectors, name="Codebook", bit_fields={"word": 1})


@pytest.mark.parametrize(
    "options", [{"name": "Mine"}, {"bit_fields": {"a": 4, "b": 1}}, {"unit_energy": False}]
)
def test_codebook_options_are_part_of_its_value(options):
    scheme = dataclasses.replace(UNIT, **options)
    ((key, value),) = options.items()
    assert scheme != UNIT
    assert repr(scheme).endswith(f"n_wg=2, {key}={value!r})")
    assert pickle.loads(pickle.dumps(scheme)) == scheme


def test_bit_fields_cannot_be_modified():
    widths = {"a": 4, "b": 1}
    scheme = ps.Codebook(GSM.codebook, bit_fields=widths)
    widths.clear()
    scheme.bit_fields.clear()
    assert scheme.bit_fields == {"a": 4, "b": 1}


def test_bit_fields_select_same_errors_as_built_in_scheme():
    scheme = ps.Codebook(GSM.codebook, 2, bit_fields={"empty": 0} | GSM.bit_fields)
    np.testing.assert_array_equal(scheme.codebook, GSM.codebook)
    np.testing.assert_array_equal(scheme.demodulate(GSM.codebook), GSM.bits(range(32)))
    for field in GSM.bit_fields:
        actual, expected = (ps.union_bound(s, FIXED_ROOM, 80, errors=field) for s in (scheme, GSM))
        assert actual.ber == pytest.approx(expected.ber)


def test_demodulate_tolerance_scales_with_vectors():
    with pytest.raises(ValueError, match="must hold codewords"):
        LOSSY.demodulate(1.1 * LOSSY.codebook)


@pytest.mark.parametrize("method", ["monte-carlo", "importance"])
def test_lost_energy_shifts_ber_curve(method):
    snr_db = 75 if method == "monte-carlo" else 100
    expected = ps.simulate(GSM, ps.Room(), snr_db, method=method, seed=1)
    curve = ps.simulate(LOSSY, ps.Room(), snr_db + LOSS_DB, method=method)
    assert_agrees(curve, expected.ber, expected.stderr)
    assert curve.received_snr_db == pytest.approx(expected.received_snr_db)
    assert curve.ebn0_db == pytest.approx(expected.ebn0_db + LOSS_DB)


def test_lost_energy_shifts_bound_and_mutual_information():
    for compute, attribute in (ps.union_bound, "ber"), (ps.mutual_information, "bits"):
        actual = getattr(compute(LOSSY, FIXED_ROOM, 70 + LOSS_DB), attribute)
        assert actual == pytest.approx(getattr(compute(UNIT, FIXED_ROOM, 70), attribute))


def test_required_snr_limit_accounts_for_lost_energy():
    # With one antenna this target needs over 60 dB, and LOSS_DB more would pass the 105 dB limit.
    lossy_snr, unit_snr = (
        ps.required_snr(scheme, ps.Rayleigh(1), 1e-7, seed=seed)
        for seed, scheme in enumerate([LOSSY, UNIT])
    )
    shift = lossy_snr - unit_snr
    assert abs(shift.value - LOSS_DB) < 4 * shift.stderr


@pytest.mark.parametrize(
    "channel", [ps.Rayleigh(), ps.Drawn(lambda rng, n: plain.gaussian(rng, n, 4, 16))], ids=repr
)
def test_streams_received_snr_accounts_for_lossy_part(channel):
    half = ps.Codebook(GSM.codebook / np.sqrt(2), 2, unit_energy=False)
    curve = ps.simulate(ps.Streams([half, GSM]), channel, 0, rel_error=0.3)
    assert curve.received_snr_db == pytest.approx(10 * np.log10(0.75), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coupling", "expected_db"), [(None, 92.1), (0.3, 94.6), (0.5, 94.9), (0.8, 100.7)]
)
def test_proportional_power_model_matches_reference(coupling, expected_db):
    """The expected SNRs are rounded to 0.1 dB."""
    scheme = ps.GSM(4, 8, 2, 3, 4)
    if coupling:
        vectors = scheme.codebook.copy()
        for x in vectors:
            fractions = coupling * (1 - coupling) ** np.array([0, 1, 2, 0, 1, 2])
            x[x != 0] *= np.sqrt(3 * fractions)
        scheme = ps.Codebook(vectors, 4, unit_energy=False)
    snr_db = ps.required_snr(scheme, ps.Room(waveguide_loss=0.08), 1e-5)
    assert abs(snr_db.value - expected_db) < 4 * np.hypot(snr_db.stderr, 0.05)
