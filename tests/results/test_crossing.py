import copy
import itertools

import numpy as np
import pytest

import pass_sm as ps

from ..helpers import DATA

FINE_GRID_DB = np.arange(0.0, 90, 0.25)


def generate_knee_curves(count):
    """Yield exact bounds of fixed links in which a rare blockage dominates at high SNR."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        scheme = [ps.SM(1, 2, 2), ps.QSM(2, 2, 4), ps.SM(1, 1, 16)][rng.integers(3)]
        k_db = rng.choice([0, 10, 25, 40])
        ue = (*rng.uniform(0, 20, 2), 0.5)
        room = ps.Room(rng.choice([1, 2, 4]), k_db, ue)
        snr_db = FINE_GRID_DB - room.mean_gain_db(scheme)
        clear = ps.union_bound(scheme, room, snr_db, n_gc=4)
        blocked = ps.union_bound(scheme, copy.replace(room, k_db=-np.inf), snr_db - k_db, n_gc=4)
        blockage_probability = 10 ** -rng.uniform(2, 6)
        ber = clear.ber + blockage_probability * blocked.ber
        yield copy.replace(blocked, ber=ber, snr_db=snr_db)  # `clear` may hold upper limits


def select_points(curve, index):
    names = "snr_db", "ber", "stderr", "upper_limit", "symbols", "method"
    return copy.replace(curve, **{name: getattr(curve, name)[index] for name in names})


@pytest.mark.slow
def test_crossing_stderr_covers_exact_snr_on_any_grid():
    z_scores = []
    fine_grid_errors = []
    for curve in generate_knee_curves(12):
        for ber in (1e-2, 1e-4, 1e-6):
            expected = np.interp(-np.log(ber), -np.log(curve.ber), curve.snr_db)
            for step in (2, 4, 10, 20):
                for offset in range(0, 4 * step, step):
                    coarse = select_points(curve, slice(offset, None, 4 * step))
                    if coarse.ber[0] > ber > coarse.ber[-1]:
                        crossing = coarse.crossing(ber, warn=False)
                        z_scores.append(
                            abs(crossing.value - expected) / np.hypot(crossing.stderr, 0.01)
                        )
                        if step == 2:
                            fine_grid_errors.append(crossing.stderr)
    assert len(z_scores) > 300
    assert np.mean(np.array(z_scores) < 2) > 0.98
    assert max(z_scores) < 4
    assert np.median(fine_grid_errors) < 0.05


def test_crossing_rejects_coarse_grid_unless_warn_is_false():
    room = ps.Room(ue=(7, 12, 0.5), k_db=25, blockage=1e-3)
    curve = ps.simulate(ps.QSM(2, 4, 4), room, range(62, 103, 10))
    for method in curve.crossing, curve.snr_at:
        with pytest.raises(ValueError, match=r"too coarse.*72 and 82 dB.*finer grid"):
            method(1e-3)
    estimate = curve.crossing(1e-3, warn=False)
    assert abs(estimate.value - 77.9) < estimate.stderr < 5
    fine = ps.simulate(ps.QSM(2, 4, 4), ps.Room(), range(76, 89, 2), rel_error=0.03)
    assert fine.crossing(1e-3).stderr < 0.1


@pytest.mark.parametrize(
    ("scheme", "channel"),
    [
        (ps.SM(1, 4, 4), ps.Rayleigh()),
        (ps.SM(1, 1, 16), ps.Measured([[1]])),
        (ps.SM(1, 1, 4), ps.Rician(2, 10)),
        (ps.SM(1, 2, 2), ps.Rayleigh(1)),
    ],
    ids=repr,
)
def test_snr_at_is_within_tolerance_or_raises(scheme, channel):
    curve = ps.union_bound(scheme, channel, np.arange(-20, 80, 0.25))
    accepted_steps = set()
    for ber, step in itertools.product((1e-2, 1e-3, 1e-5), (2, 4, 5, 10, 20, 40)):
        expected = np.interp(-np.log(ber), -np.log(curve.ber), curve.snr_db)
        for offset in range(0, 4 * step, step):
            try:
                snr_db = select_points(curve, slice(offset, None, 4 * step)).snr_at(ber)
            except ValueError:
                assert step > 2
            else:
                assert abs(snr_db - expected) < 0.3
                accepted_steps.add(step)
    assert {2, 4} <= accepted_steps


def test_crossing_rejects_unconfirmed_point():
    curve = ps.load(DATA / "curve_v4_unconfirmed.json")
    for warn in True, False:
        with pytest.raises(ValueError, match="unconfirmed"):
            curve.crossing(curve.ber.mean(), warn=warn)


def test_crossing_error_spans_interval_of_nonconvex_curve():
    curve = ps.union_bound(ps.SM(1, 1, 2), ps.Rayleigh(), [0, 10, 20, 30])
    step_curve = copy.replace(curve, ber=[0.1, 0.09999, 1e-4, 1e-5])
    crossing = step_curve.crossing(0.05, warn=False)
    assert crossing.value - 2 * crossing.stderr < 10
    assert crossing.value + 2 * crossing.stderr > 20
