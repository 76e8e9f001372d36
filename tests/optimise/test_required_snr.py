import numpy as np
import pytest
from scipy import optimize, special

import pass_sm as ps
from pass_sm import plain
from pass_sm.optimise import required_snr

from ..helpers import compute_mrc_bpsk_ber


@pytest.mark.parametrize(("n_r", "ber"), [(1, 1e-3), (2, 0.2), (4, 1e-5), (8, 1e-15)])
def test_required_snr_matches_closed_form(n_r, ber):
    exact = optimize.brentq(lambda snr: np.log(compute_mrc_bpsk_ber(snr, n_r) / ber), -30, 80)
    estimates = [ps.required_snr(ps.SM(1, 1, 2), ps.Rayleigh(n_r), ber, seed=k) for k in range(40)]
    z_scores = np.array([(snr.value - exact) / snr.stderr for snr in estimates])
    assert (
        abs(np.mean([snr.value for snr in estimates]) - exact) < 4 * estimates[0].stderr / 40**0.5
    )
    assert z_scores.std() < 1 + 4 / 80**0.5


@pytest.mark.parametrize("ber", [0.1, 1e-5, 1e-30])
def test_required_snr_matches_awgn(ber):
    estimate = ps.required_snr(ps.SM(1, 1, 2), ps.Measured([[1]]), ber)
    assert abs(estimate.value - 20 * np.log10(special.erfcinv(2 * ber))) < 4 * estimate.stderr < 2


@pytest.mark.parametrize("ber", [0.2, 1e-5, 1e-12])
def test_required_snr_matches_deterministic_beam(ber):
    scheme = ps.GSM(1, 4, 1, 4, 2)
    room = ps.Room(1, np.inf, (7, 12, 0.5))
    gain = abs(plain.moments(plain.pinch_grid(1, 4), room.ue, 1, np.inf)[0].sum() / 2)
    estimate = ps.required_snr(scheme, room, ber)
    assert (
        abs(estimate.value - 20 * np.log10(special.erfcinv(2 * ber) / gain))
        < 4 * estimate.stderr
        < 0.6
    )


@pytest.mark.parametrize("scale", [1e-9, 1, 1e5])
@pytest.mark.parametrize("rel_error", [0.05, 0.3])
def test_required_snr_is_scale_invariant(scale, rel_error):
    for ber in (0.3, 0.2, 1e-2, 1e-9, 1e-100):
        estimate = ps.required_snr(ps.SM(1, 1, 2), ps.Measured([[scale]]), ber, rel_error=rel_error)
        exact = 20 * np.log10(special.erfcinv(2 * ber) / scale)
        assert abs(estimate.value - exact) < 4 * estimate.stderr < 3


def test_required_snr_by_monte_carlo_matches_awgn():
    estimate = ps.required_snr(ps.SM(1, 1, 2), ps.Measured([[1]]), 1e-3, detector="pruned")
    assert abs(estimate.value - 20 * np.log10(special.erfcinv(2e-3))) < 4 * estimate.stderr < 0.4


@pytest.mark.slow
def test_required_snr_in_line_of_sight_with_random_ue():
    estimate = ps.required_snr(ps.SM(1, 2, 4), ps.Room(k_db=np.inf), 1.439e-6, rel_error=0.1)
    assert abs(estimate.value - 92) < 4 * estimate.stderr < 2


def test_coarse_search_stderr_is_calibrated():
    link = ps.GSM(2, 3, 2, 2, 32), ps.Room()
    exact = ps.required_snr(*link, seed=99, rel_error=0.02).value
    estimates = [ps.required_snr(*link, seed=seed, rel_error=0.2) for seed in range(60)]
    z_scores = np.array([(snr.value - exact) / snr.stderr for snr in estimates])
    assert np.sqrt(np.mean(z_scores**2)) < 1 + 4 / 120**0.5


@pytest.mark.parametrize(
    ("scheme", "channel", "ber"),
    [
        (ps.SM(1, 1, 2), ps.Rayleigh(1), 1e-12),
        (ps.SM(1, 1, 2), ps.Rayleigh(1), 7e-12),
        (ps.SM(1, 2, 4), ps.Room(1, 0), 1e-15),
        (ps.SM(1, 1, 2), ps.Measured([[[1]], [[1e-8]]]), 1e-3),  # level for 140 dB, but no floor
    ],
    ids=str,
)
def test_required_snr_past_search_limit_raises(scheme, channel, ber):
    with pytest.raises(ValueError, match=r"search's limit of \d+ dB"):
        ps.required_snr(scheme, channel, ber)


@pytest.mark.parametrize(
    ("channel", "ber"),
    [
        (ps.Rayleigh(1, csi_error=0.01), 1e-4),
        (ps.Room(1, np.inf, (7, 12, 0), blockage=0.01), 1e-3),
        (ps.Room(1, np.inf, (7, 12, 0), blockage=1e-9), 1e-12),
    ],
    ids=str,
)
def test_required_snr_is_infinite_for_error_floor(channel, ber):
    assert ps.required_snr(ps.SM(1, 1, 4), channel, ber).value == np.inf


def test_searches_reject_unconfirmed_points(monkeypatch):
    monkeypatch.setattr(required_snr, "is_confirmed", lambda curve: False)
    room = ps.Room(d_x=19.5)  # so that no result is cached
    with pytest.raises(ValueError, match="unconfirmed"):
        ps.required_snr(ps.SM(1, 2, 2), room, 1e-3)
    with pytest.raises(ValueError, match="unconfirmed"):
        ps.design(2, 1, 2, 1e-3, room)
    with pytest.raises(ValueError, match="unconfirmed"):
        ps.contest(3, room, ber=1e-3, only="SM")
