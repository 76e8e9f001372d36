"""Rooms whose errors come from tiny regions, which every run of tempering could miss."""

import copy
import itertools
from unittest import mock

import numpy as np
import pytest
from scipy import special

import pass_sm as ps
from pass_sm.channel.link import bind_channel
from pass_sm.results.diagnostics import warn_if_imprecise
from pass_sm.results.estimate import SampleStatistics
from pass_sm.simulation.importance_sampling import tempering
from pass_sm.simulation.options import Options
from pass_sm.simulation.simulate import compute_curves, create_ber_sweep
from pass_sm.simulation.sweep import ENVELOPE, TEMPERING, Selector

from ...helpers import assert_agrees, load_python_rows

TWO_STREAMS = ps.Streams([ps.SM(1, 1, 2)] * 2)
LARGE_ARRAY_ROOM = ps.Room(64, np.inf, follow=True)


def load_reference_curves():
    """Return the rows of spots.csv, with those of one link merged into a curve."""
    links = itertools.groupby(load_python_rows("spots.csv"), lambda row: row[:2])
    return [(*link, *np.transpose([row[2:] for row in rows])) for link, rows in links]


@pytest.mark.parametrize(("scheme", "room", "snr_db", "bound"), load_reference_curves(), ids=str)
def test_simulate_matches_quadrature_reference(scheme, room, snr_db, bound):
    curve = ps.simulate(scheme, room, snr_db, seed=3, rel_error=0.15)
    assert curve.converged.all()
    assert_agrees(curve, bound, 0.02 * bound)  # the bound is within 2 % of the BER here


@pytest.mark.parametrize("population", [1024, 2048])  # the late stages halve the second
def test_shared_runs_converge_above_point_with_common_errors(population):
    """The late stages at 54 dB favour weak signals, so 76 dB must resume from an earlier one."""
    link = bind_channel(TWO_STREAMS, LARGE_ARRAY_ROOM)
    sweep = create_ber_sweep(link, [54, 76], Options(rel_error=0.2, max_symbols=8192))
    sweep.selector = Selector(sweep.samplers)
    sweep.points = [point.restart(TEMPERING, population=population) for point in sweep.points]
    (curve,) = compute_curves([sweep], sweep.options)
    assert curve.converged.all()
    assert curve.ber[1] == pytest.approx(9.39e-10, abs=4 * curve.stderr[1])  # from spots.csv


@pytest.mark.parametrize(("k_db", "max_ratio", "min_ratio"), [(np.inf, 1 / 3, 0), (60, 2, 0.9)])
def test_tempering_shares_stages_only_without_scattering(k_db, max_ratio, min_ratio, monkeypatch):
    def count_stages(snr_db):
        spy = mock.Mock(wraps=list_moves)
        monkeypatch.setattr(tempering, "_list_moves", spy)
        link = bind_channel(ps.SM(1, 2, 4), ps.Room(k_db=k_db))
        sweep = create_ber_sweep(link, snr_db, Options(max_symbols=2))
        points = [point.restart(TEMPERING, population=256) for point in sweep.points]
        for job in sweep.create_jobs(points, None):
            job.run()
        return spy.call_count

    list_moves = tempering._list_moves
    snr_db = range(105, 124, 2)
    assert min_ratio < count_stages(snr_db) / sum(map(count_stages, snr_db)) < max_ratio


@pytest.mark.parametrize(("k_db", "expected"), [(np.inf, 4096), (60, 1024)])
def test_unfinished_points_share_largest_population_only_without_scattering(k_db, expected):
    link = bind_channel(ps.SM(1, 2, 4), ps.Room(k_db=k_db))
    sweep = create_ber_sweep(link, [105, 107, 109], Options())
    low, middle, high = sweep.points
    sweep.points = [
        low.restart(ENVELOPE),
        middle.restart(TEMPERING, population=1024),
        high.restart(TEMPERING, population=4096),
    ]
    sweep.apply_fallbacks([])
    assert [point.population for point in sweep.points] == [0, expected, 4096]
    assert {tuple(job.point_indices) for job in sweep.create_jobs(sweep.points, None)} == {(0,)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", load_python_rows("many_antennas.csv")[::12], ids=lambda row: str(row[2])
)
def test_many_antennas_match_reference(row):
    *request, quantity, expected, stderr = row
    compute_curve = ps.simulate if quantity == "ber" else ps.union_bound
    curve = compute_curve(*request, rel_error=0.2, max_symbols=100_000)  # the benchmark's budget
    assert_agrees(curve, expected, stderr)


@pytest.mark.slow
def test_required_snr_includes_small_error_regions():
    snr_db = ps.required_snr(TWO_STREAMS, LARGE_ARRAY_ROOM, 1e-9, rel_error=0.15)
    assert abs(snr_db.value - 75.8) < 4 * snr_db.stderr + 0.1


@pytest.mark.parametrize("seed", range(8))
def test_room_ber_is_at_least_contribution_of_subarea(seed):
    rng = np.random.default_rng(seed)
    scheme = [TWO_STREAMS, ps.SM(2, 2, 2), ps.QSM(2, 2, 4), ps.GSM(2, 3, 2, 2, 2)][seed % 4]
    room = ps.Room(rng.choice([16, 32, 64]), rng.choice([20, np.inf]), follow=seed < 4)
    width = rng.uniform(0.5, 4)  # of a strip midway between the waveguides, where words coincide
    strip = copy.replace(room, ue_area=((0, 20), (10 - width / 2, 10 + width / 2)))
    area_fraction = width / room.d_y
    snr_db = 28 + scheme.eta - room.mean_gain_db(scheme) - 10 * np.log10(room.n_r)
    room_curve = ps.simulate(scheme, room, snr_db, seed, rel_error=0.2)
    strip_curve = ps.simulate(scheme, strip, snr_db, seed, rel_error=0.2)
    stderr = np.hypot(room_curve.stderr[0], area_fraction * strip_curve.stderr[0])
    assert not strip_curve.upper_limit[0]
    assert room_curve.ber[0] > area_fraction * strip_curve.ber[0] - 4 * stderr


@pytest.mark.filterwarnings("ignore::pass_sm.PrecisionWarning")
@pytest.mark.parametrize("options", [{"min_ber": 1e-9}, {"max_symbols": 40}, {"max_symbols": 5000}])
def test_upper_limit_exceeds_reference_ber(options):
    curve = ps.simulate(TWO_STREAMS, LARGE_ARRAY_ROOM, 120, seed=2, rel_error=0.3, **options)
    if curve.upper_limit[0]:
        assert curve.ber[0] > 1.2e-14
    else:
        assert curve.tempered[0]


def test_disagreeing_schedules_leave_point_unconfirmed(tmp_path):
    link = bind_channel(TWO_STREAMS, LARGE_ARRAY_ROOM)
    sweep = create_ber_sweep(link, [70, 72], Options(rel_error=0.3, method="importance"))
    for point, second_half_ratio in zip(sweep.points, (1.0, 0.1), strict=True):
        run_estimates = np.repeat([1e-9, 1e-9 * second_half_ratio], 32)
        statistics = copy.replace(
            SampleStatistics.from_samples(run_estimates, 64),
            split_half_difference=32e-9 * (1 - second_half_ratio),
        )
        tempered_point = point.restart(TEMPERING, population=16_384)
        sweep.points[point.number] = tempered_point._replace(statistics=statistics)
    curve = sweep.to_curve()
    assert curve.tempered.all()
    assert curve.converged.tolist() == [True, False]
    assert str(curve).count("tempered") == 2
    assert str(curve).endswith("not converged: unconfirmed")
    curve.save(tmp_path / "curve.json")
    assert ps.load(tmp_path / "curve.json") == curve
    with pytest.warns(ps.PrecisionWarning, match="at 72 dB may be too low"):
        warn_if_imprecise([curve])


def test_tempering_converges_when_corners_dominate():
    """With one pinch and no scattering, no words coincide, and the BER is a 2-D integral."""
    room = ps.Room(k_db=np.inf)
    snr_db = 90
    offsets = np.arange(0.002, 10, 0.004)
    squared_distances = offsets[:, None] ** 2 + offsets**2 + 2**2
    gains = room.n_r * (room.wavelength / (4 * np.pi)) ** 2 / squared_distances
    curve = ps.simulate(ps.SM(1, 1, 4), room, snr_db, rel_error=0.1, max_symbols=50_000)
    assert curve.converged[0]
    assert curve.tempered[0]
    assert_agrees(curve, special.ndtr(-np.sqrt(10 ** (snr_db / 10) * gains)).mean())
