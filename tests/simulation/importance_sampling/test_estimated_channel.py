"""The union bound and importance sampling for a receiver that has an estimate of H."""

import copy
import csv

import numpy as np
import pytest

import pass_sm as ps
from pass_sm.bound import _BoundComputation
from pass_sm.channel.link import Link
from pass_sm.plain import gaussian
from pass_sm.simulation.importance_sampling import WeightedSample
from pass_sm.simulation.importance_sampling.envelope import EnvelopeBound, compute_proposal
from pass_sm.simulation.options import Options
from pass_sm.simulation.simulate import compute_curves, create_ber_sweep

from ... import estimated_links, links
from ...helpers import DATA, assert_agrees, evaluate_cell

REFERENCE_ROWS = list(csv.DictReader((DATA / "estimated_channel.csv").read_text().splitlines()))
SCHEME = ps.QSM(2, 2, 4)
UE = 7, 12, 0.5
MEAN = gaussian(np.random.default_rng(0), 3, 4)


@pytest.mark.parametrize("row", REFERENCE_ROWS)
def test_bound_and_ber_match_reference(row):
    request = [evaluate_cell(row[key]) for key in ("scheme", "channel", "snr_db")]
    curve = ps.simulate(*request, method="importance")
    if row["union_bound"]:
        bound = ps.union_bound(*request)
        assert bound.ber[0] == pytest.approx(float(row["union_bound"]), rel=1e-5)
        assert bound.stderr[0] == 0
        assert_agrees(curve, float(row["ber"]), float(row["stderr"]))
    else:
        assert_agrees(curve, float(row["monte_carlo_ber"]), float(row["monte_carlo_stderr"]))


@pytest.mark.parametrize("link_index", range(len(estimated_links.KINDS)))
def test_random_links_match_numpy(link_index):
    points = list(estimated_links.generate_reference_points(link_index, 3000, 0.15))
    assert points
    for point in points:
        z_scores = links.compute_z_scores(point, link_index, 0.1)
        assert max(map(abs, z_scores.values())) < 4, (point, z_scores)


@pytest.mark.parametrize(
    ("scheme", "channel", "snr_db"),
    [
        (SCHEME, ps.Rician(3, 5, MEAN, 0.7, 0.6, pilot_energy=0.5), 14),
        (SCHEME, ps.Rician(3, 5, None, 0.7, 0.6, csi_error=0.02), 24),
        (SCHEME, ps.Rician(3, 5, MEAN, 0.7, csi_error=0.05), 14),
        (SCHEME, ps.Room(3, blockage=0.1, csi_error=0.01, pilot_energy=3), 88),
        (SCHEME, ps.Room(2, np.inf, UE, csi_error=0.01), 70),
        (ps.SM(1, 4, 16), ps.Room(follow=True, pinch_spacing=1, csi_error=0.01), 85),
        (ps.SM(1, 2, 16), ps.Rayleigh(64, pilot_energy=0.2), 5),
    ],
    ids=repr,
)
def test_importance_sampling_matches_monte_carlo(scheme, channel, snr_db):
    counted = ps.simulate(scheme, channel, snr_db, rel_error=0.03, method="monte-carlo")
    sampled = ps.simulate(scheme, channel, snr_db, rel_error=0.03, method="importance")
    bound = ps.union_bound(scheme, channel, snr_db, rel_error=0.05)
    assert_agrees(sampled, counted.ber, counted.stderr)
    assert bound.ber + 4 * np.hypot(bound.stderr, counted.stderr) > counted.ber


@pytest.mark.parametrize("room", [ps.Room(ue=UE), ps.Room(2, 20, UE, blockage=0.01)])
def test_bound_tends_to_that_of_known_channel(room):
    estimated = ps.union_bound(SCHEME, copy.replace(room, pilot_energy=1e10), [70, 90])
    np.testing.assert_allclose(estimated.ber, ps.union_bound(SCHEME, room, [70, 90]).ber, rtol=1e-6)


@pytest.mark.parametrize("snr_db", [70, 95, 130])
@pytest.mark.parametrize(
    ("scheme", "channel"),
    [
        (ps.QSM(2, 4, 16), ps.Room(2, -20, csi_error=1e-3)),
        (ps.QSM(4, 2, 4), ps.Room(4, -20, pilot_energy=0.3, waveguide_loss=0.5)),
        (ps.SM(2, 4, 16), ps.Room(8, -20, csi_error=0.01, pilot_energy=1, antenna_spacing=2)),
        (ps.SM(1, 1, 64), ps.Room(2, 10, csi_error=1e-3, pilot_energy=1)),
        (ps.GSM(2, 4, 2, 2, 8), ps.Room(1, 0, csi_error=0.1, blockage=0.05)),
        (ps.GSM(1, 4, 1, 2, 4), ps.Room(2, -20, csi_error=1e-4, follow=True, pinch_spacing=2)),
        (ps.Streams([ps.SM(1, 2, 16)] * 2), ps.Room(2, -20, csi_error=1e-3)),
        (ps.GSM(4, 8, 2, 3, 4), ps.Room(4, -20, csi_error=5e-3)),
        (ps.GSM(1, 4, 1, 3, 2), ps.Rayleigh(2, csi_error=0.3)),
        (SCHEME, ps.Rician(3, -20, MEAN, 0.5, csi_error=0.01, pilot_energy=1e-6)),
    ],
    ids=repr,
)
def test_envelope_bounds_every_draw(scheme, channel, snr_db):
    """With little line of sight, the envelope is nearly reached, so an error in it would show."""
    rng = np.random.default_rng(0)
    estimator = _BoundComputation(Link(scheme, channel), snr_db, Options()).selector.estimator
    model = estimator.model
    envelope = EnvelopeBound.from_snr(model, snr_db, estimator.sines)
    level_weights, stratum_bounds = compute_proposal(model, envelope.pep_bounds)
    counts = np.full(len(stratum_bounds), 4096 // len(stratum_bounds) + 1)
    particles, (weights,) = model.propose_particles(
        counts, level_weights, np.array([envelope.c]), rng
    )
    weights *= (model.strata.mass / stratum_bounds).repeat(counts)
    sample = WeightedSample(particles, weights, np.arange(len(weights)), len(weights))
    assert 0 < estimator.evaluate(sample, envelope.c, rng).max_sample <= 1


@pytest.mark.parametrize("n_r", [1, 2, 4, 8])
def test_envelope_is_tight_for_rare_errors_in_rayleigh_fading(n_r):
    """All pairs then have the same statistics, so this tests the bound on one PEP."""
    link = Link(ps.SM(1, 4, 1), ps.Rayleigh(n_r, csi_error=1e-4, pilot_energy=1))
    estimator = _BoundComputation(link, 40, Options()).selector.estimator
    envelope = EnvelopeBound.from_snr(estimator.model, 40, estimator.sines)
    assert 1 <= envelope.total / ps.union_bound(link.scheme, link.channel, 40).ber[0] < 1.02


def test_floor_is_sampled_at_any_snr():
    request = ps.SM(2, 4, 16), ps.Room(csi_error=1e-3)
    curve = ps.simulate(*request, [130, 300], rel_error=0.1)
    bound = ps.union_bound(*request, 300, seed=1, rel_error=0.05)
    assert set(curve.method) == {"importance"}
    assert_agrees(curve, bound.ber, bound.stderr)


def test_required_snr_finds_target_above_floor_and_infinity_below():
    channel = ps.Rayleigh(4, csi_error=0.01)
    scheme = ps.QSM(2, 4, 4)  # its floor is 1.6e-6
    snr_db = ps.required_snr(scheme, channel, 1e-5)
    low, high = ps.union_bound(scheme, channel, snr_db.value + 4 * snr_db.stderr * np.r_[1, -1]).ber
    assert low < 1.02e-5 and high > 1e-5
    assert ps.required_snr(scheme, channel, 1e-6).value == np.inf


@pytest.mark.parametrize(
    ("channel", "reason"),
    [
        (ps.Room(k_db=np.inf, pilot_energy=1), "needs scattering"),
        (ps.Rician(3, 5, MEAN, rx_correlation=0.5, csi_error=0.1), "one mean power"),
    ],
)
def test_unsupported_links_use_monte_carlo(channel, reason):
    with pytest.raises(ValueError, match=reason):
        ps.simulate(SCHEME, channel, 100, method="importance")
    assert ps.simulate(SCHEME, channel, 100, rel_error=None, max_symbols=99).method == "monte-carlo"


def test_union_bound_rejects_dependent_rows():
    with pytest.raises(ValueError, match=r"union_bound.*one mean power"):
        ps.union_bound(SCHEME, ps.Rician(3, 5, MEAN, rx_correlation=0.5, csi_error=0.1), 10)


def test_loose_envelope_falls_back_to_monte_carlo():
    room = ps.Room(2, 40, pilot_energy=1)
    options = Options(rel_error=0.1)
    sweep = create_ber_sweep(Link(SCHEME, room), [92, 96], options, is_rare=True)  # no pilot run
    (curve,) = compute_curves([sweep], options)
    expected = ps.simulate(SCHEME, room, [92, 96], 1, rel_error=0.1, method="monte-carlo")
    assert set(curve.method) == {"monte-carlo"}
    assert_agrees(curve, expected.ber, expected.stderr)
