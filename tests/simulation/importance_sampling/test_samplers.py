"""Each sampler against an exact sum or a Monte Carlo count, where errors have rare causes."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import pass_sm as ps
from pass_sm import plain
from pass_sm._kernels.particles import TemperingStage, apply_metropolis_moves
from pass_sm.bound import _BoundComputation, compute_log_mgf, compute_pep, compute_shared_bound
from pass_sm.channel.link import bind_channel
from pass_sm.codebook.base import ErrorMetric
from pass_sm.plain import gaussian
from pass_sm.simulation.executor import InlineExecutor
from pass_sm.simulation.importance_sampling import (
    PairModel,
    compute_chernoff_factor,
    resample_systematically,
)
from pass_sm.simulation.importance_sampling.enumeration import TermSum
from pass_sm.simulation.importance_sampling.envelope import (
    EnvelopeBound,
    compute_proposal,
    draw_shared_samples,
)
from pass_sm.simulation.options import Options
from pass_sm.simulation.simulate import compute_curves, create_ber_sweep
from pass_sm.simulation.sweep import ENUMERATION, ENVELOPE, TEMPERING, Selector

from ... import links
from ...helpers import SCHEMES, assert_agrees, load_python_rows, normalize_energy

UE = (7, 12, 0.5)
REFERENCES = load_python_rows("bound_rare_causes.csv")
FIXED_UE_REFERENCES = [row for row in REFERENCES if row[1].ue]
RANDOM_UE_REFERENCES = [row for row in REFERENCES if not row[1].ue]
RICIAN = ps.Rician(3, 2, tx_correlation=0.6, rx_correlation=0.8)
ROOMS = [
    ps.Room(2, 0, frequency=28e9, waveguide_loss=0.5, path_loss_exponent=3),
    ps.Room(3, -np.inf, follow=True, pinch_spacing=0.7, waveguide_loss=0.3, antenna_spacing=20),
    ps.Room(1, 5, blockage=0.03, ue_area=((0, 3), (10, 20))),
    ps.Room(2, 3, UE, blockage=0.1),
]
CHANNELS = [*ROOMS, RICIAN]
# Every waveguide is active, or every pinch of an active waveguide.
FULL_ROW_SCHEMES = [ps.GSM(3, 3, 3, 2, 4), ps.GSM(4, 3, 2, 3, 16), ps.GSM(3, 4, 3, 4, 16)]
INDEXED_SCHEMES = list(enumerate(SCHEMES + FULL_ROW_SCHEMES))
SINES = np.sin((np.arange(20) + 0.5) * np.pi / 40) ** 2  # at the bound's default nodes


def create_model(scheme, channel):
    return PairModel(bind_channel(scheme, channel), ErrorMetric.from_scheme(scheme))


def create_error_rate_sweep(scheme, channel, snr_db, **options):
    return create_ber_sweep(bind_channel(scheme, channel), snr_db, Options(**options))


def create_bound_sweep(scheme, channel, snr_db, **options):
    return _BoundComputation(bind_channel(scheme, channel), snr_db, Options(**options)).sweep


def run_with_sampler(sampler_name, sweep, **sampler_state):
    """Return the curve from one sampler, with no pilot run and no fallback."""
    sweep.selector = Selector(sweep.samplers)
    sweep.points = [point.restart(sampler_name, **sampler_state) for point in sweep.points]
    return compute_curves([sweep], sweep.options)[0]


def compute_pep_ratios(c, moments):
    """Return PEP_ij / M_ij(-c) for each particle."""
    return compute_pep(c, *moments, SINES, compute_log_mgf(c, *moments))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "room", "snr_db", "bound", "stderr"), RANDOM_UE_REFERENCES, ids=str
)
def test_strong_line_of_sight_matches_reference(scheme, room, snr_db, bound, stderr):
    assert_agrees(ps.union_bound(scheme, room, snr_db, seed=1, rel_error=0.12), bound, stderr)
    if scheme.eta == 3:  # where the bound is tight to about 1 %
        assert_agrees(ps.simulate(scheme, room, snr_db, seed=1, rel_error=0.12), bound, stderr)


@pytest.mark.parametrize(("scheme", "room", "snr_db", "bound", "_"), FIXED_UE_REFERENCES, ids=str)
def test_rare_blockage_matches_reference_for_every_seed(scheme, room, snr_db, bound, _):
    exact = ps.union_bound(scheme, room, snr_db)
    assert exact.ber[0] == pytest.approx(bound, rel=1e-4, abs=0)
    assert exact.stderr[0] == 0
    ber = links.ReferenceModel(scheme, room, np.random.default_rng(0)).estimate_ber(snr_db)
    for seed in range(12):
        assert_agrees(ps.simulate(scheme, room, snr_db, seed, 0.1), ber.value, ber.stderr)
    sweep = create_bound_sweep(scheme, room, snr_db, rel_error=0.1)
    assert_agrees(run_with_sampler(ENVELOPE, sweep), bound)


@pytest.mark.parametrize("sampler_name", [ENUMERATION, ENVELOPE])
def test_sampler_finds_one_close_pair_among_millions(sampler_name):
    vectors = np.array([(a, b) for a in ps.qam(64) for b in ps.qam(32)])
    vectors[1] = 0.8 * vectors[0] + 0.2 * vectors[1]
    scheme = ps.Codebook(normalize_energy(vectors))
    for seed in range(4):
        sweep = create_error_rate_sweep(scheme, ps.Rayleigh(), 45, seed=seed)
        assert_agrees(run_with_sampler(sampler_name, sweep), 3.33e-11, 2e-13)


@pytest.mark.parametrize("k_db", [10, 30, np.inf])
def test_negligible_blockage_leaves_fixed_ue_bound_unchanged(k_db):
    scheme = ps.GSM(4, 8, 2, 3, 4)
    exact = ps.union_bound(scheme, ps.Room(4, k_db, UE), 92).ber[0]
    truncated = ps.union_bound(scheme, ps.Room(4, k_db, UE, blockage=1e-15), 92, rel_error=0.05)
    assert abs(truncated.ber[0] - exact) < 4 * truncated.stderr[0] + 1e-9 * exact
    assert truncated.converged[0]


@pytest.mark.parametrize("k_db", [10, 30, np.inf])
@pytest.mark.parametrize(
    "scheme",
    [
        ps.GSM(1, 6, 1, 3, 8),
        ps.Codebook(normalize_energy(gaussian(np.random.default_rng(0), 256, 3))),
    ],
    ids=repr,
)
def test_truncated_sum_bounds_omitted_terms(scheme, k_db):
    room = ps.Room(4, k_db, UE, blockage=3e-4)
    reference = links.ReferenceModel(scheme, room, np.random.default_rng(0))
    expected = reference.estimate_bound(108, n_gc=2).value
    bound = ps.union_bound(scheme, room, 108, n_gc=2)
    assert bound.ber[0] == pytest.approx(expected, rel=1e-9, abs=0)
    sines = np.sin(np.array([1, 3]) * np.pi / 8) ** 2
    c = compute_chernoff_factor(108)
    nodes = c / sines
    for depth in range(3):
        terms = TermSum(create_model(scheme, room), depth)
        partial_sum = terms.sum_rows(range(terms.size), c, nodes).mean() / (2 * len(sines))
        assert partial_sum < expected < partial_sum + terms.bound_omitted_terms(108, sines)


@pytest.mark.parametrize(("seed", "scheme"), INDEXED_SCHEMES, ids=repr)
def test_envelope_bounds_every_draw(seed, scheme):
    rng = np.random.default_rng(seed)
    for channel in ROOMS if scheme in FULL_ROW_SCHEMES else CHANNELS:  # only a room has rows
        model = create_model(scheme, channel)
        for received_db in (0, 20, 50):
            c = 10 ** ((received_db - model.link.gain_db) / 10)
            envelope = EnvelopeBound.from_snr(model, 10 * np.log10(4 * c), SINES)
            level_weights, stratum_bounds = compute_proposal(model, envelope.pep_bounds)
            counts = rng.multinomial(3000, np.sqrt(stratum_bounds) / np.sqrt(stratum_bounds).sum())
            particles, (weights,) = model.propose_particles(
                counts, level_weights, np.array([c]), rng
            )
            peps = weights * compute_pep_ratios(c, model.compute_moments(particles, rng))
            envelope_fractions = peps * (model.strata.mass / stratum_bounds).repeat(counts)
            assert 1e-3 < envelope_fractions.max() <= 1 + 1e-9


@pytest.mark.parametrize("channel", CHANNELS, ids=repr)
def test_shared_draws_respect_envelope_of_each_point(channel, monkeypatch):
    model = create_model(ps.GSM(3, 5, 2, 3, 8), channel)
    rng = np.random.default_rng(0)
    offset_db = 10 * np.log10(4) - model.link.gain_db  # from c times the mean gain to the SNR
    requests = [
        (EnvelopeBound.from_snr(model, received_db + offset_db, SINES), size)
        for received_db, size in ((0, 48), (15, 16), (50, 32))
    ]
    proposals = []
    propose_particles = PairModel.propose_particles

    def record_proposal(*arguments):
        proposals.append(propose_particles(*arguments))
        return proposals[-1]

    monkeypatch.setattr(PairModel, "propose_particles", record_proposal)
    samples = list(draw_shared_samples(model, requests, rng))
    ((particles, weight_rows),) = proposals  # `draw_shared_samples` scaled the weights in place
    moments = model.compute_moments(particles, rng)
    for (envelope, _), sample, weights in zip(requests, samples, weight_rows, strict=True):
        peps = weights * compute_pep_ratios(envelope.c, moments)
        assert 1e-3 < peps.max() * sample.n / len(peps) / envelope.total <= 1 + 1e-9
        assert sample.weights.sum() / sample.n == pytest.approx(weights.mean(), rel=1e-9, abs=0)


@pytest.mark.parametrize("channel", [ps.Room(3, 6, UE), RICIAN], ids=repr)
def test_shared_draws_agree_with_exact_sum(channel):
    scheme = ps.GSM(3, 5, 2, 3, 8)
    snr_db = np.arange(-10, 60, 3.5) - channel.mean_gain_db(scheme)  # more than one group
    curve = run_with_sampler(ENVELOPE, create_bound_sweep(scheme, channel, snr_db, rel_error=0.02))
    assert (curve.stderr > 0).all()
    assert_agrees(curve, ps.union_bound(scheme, channel, snr_db).ber)


@pytest.mark.parametrize(("index", "scheme"), INDEXED_SCHEMES, ids=repr)
def test_envelope_agrees_with_monte_carlo(index, scheme):
    channel = CHANNELS[index % len(CHANNELS)]
    snr_db = 3 * scheme.eta + 5 - channel.mean_gain_db(scheme)
    options = {"seed": index, "rel_error": 0.02, "errors": ("bits", "words")[index % 2]}
    expected = ps.simulate(scheme, channel, snr_db, method="monte-carlo", **options)
    sweep = create_error_rate_sweep(scheme, channel, snr_db, method="importance", **options)
    assert_agrees(run_with_sampler(ENVELOPE, sweep), expected.ber, expected.stderr)


@pytest.mark.parametrize(("index", "scheme"), list(enumerate(SCHEMES))[::2], ids=repr)
def test_tempering_agrees_with_monte_carlo(index, scheme):
    rooms = [
        ps.Room(2, np.inf, frequency=28e9, waveguide_loss=0.2),
        ps.Room(2, 20, blockage=0.03, follow=True, pinch_spacing=0.7, frequency=28e9),
        ps.Room(2, 30, frequency=28e9, ue_area=((12, 20), (0, 5))),
    ]
    request = scheme, rooms[index // 2 % 3], [101, 103, 108]
    expected = ps.simulate(*request, seed=index, rel_error=0.04, method="monte-carlo")
    sweep = create_error_rate_sweep(*request, seed=index, rel_error=0.04)
    assert_agrees(run_with_sampler(TEMPERING, sweep, population=256), expected.ber, expected.stderr)


@pytest.mark.parametrize("room", [ps.Room(), ps.Room(follow=True, pinch_spacing=16)], ids=repr)
@pytest.mark.parametrize("scheme", [ps.SM(2, 2, 16), ps.GSM(3, 2, 2, 1, 4)], ids=repr)
def test_metropolis_moves_preserve_uniform_positions(scheme, room):
    """At c = 0 the target density is uniform, and only a correct Jacobian preserves it."""
    model = create_model(scheme, room)
    rng = np.random.default_rng(0)
    particle_count = 20_000
    initial_states = plain.random_ue(rng, particle_count)
    sent, competing = rng.integers(2**scheme.eta, size=(2, particle_count))
    particles = model.create_particles(sent, competing, initial_states.copy())
    moves = np.array([(0, 8, 0.5, 1, 1, 1)] * 20, float)
    stage = TemperingStage(0.0, 4, 1.0, 1.0, 0.0)
    model.run_kernel(apply_metropolis_moves, particles, rng, stage, moves, row_count=3)
    positions = particles.states[:, :2]
    assert np.median(np.linalg.norm(positions - initial_states[:, :2], axis=1)) > 2
    cell_counts = np.histogram2d(*positions.T, bins=10, range=[(0, 20)] * 2)[0]
    assert cell_counts.sum() == particle_count
    assert stats.chisquare(cell_counts.ravel()).pvalue > 1e-3


def test_identical_received_signals_give_ber_of_one_half():
    channel = ps.Measured([[1, 1], [1j, 1j]])
    curve = ps.simulate(ps.SM(1, 2, 1), channel, 30, rel_error=0.02, method="importance")
    assert_agrees(curve, 0.5)


def test_shared_bound_is_at_least_simulated_rate():
    request = ps.QSM(4, 8, 4), ps.Room(), [80, 96, 104, 112]
    for seed in range(5):
        sweep = create_error_rate_sweep(*request, seed=seed, rel_error=0.1)
        (curve,) = compute_curves([sweep], sweep.options)
        shared_bound = compute_shared_bound(sweep)
        assert (shared_bound.ber >= curve.ber).all()
        assert (shared_bound.symbols == curve.symbols)[1:].all()
    independent_bound = ps.union_bound(*request, rel_error=0.05)
    assert_agrees(shared_bound, independent_bound.ber, independent_bound.stderr)


def test_resampling_preserves_expected_weights():
    weights = np.tile([5, 1, 0, 3, 0.01], (4000, 1))
    indices, expected_copies = resample_systematically(weights, 16, np.random.default_rng(0))
    kept_weights = weights.ravel()[indices] / expected_copies
    sums = np.bincount(indices, kept_weights, weights.size).reshape(weights.shape)
    assert (abs(sums.mean(axis=0) - weights[0]) <= 4 * stats.sem(sums)).all()


@pytest.mark.parametrize("k_db", [30, np.inf])
def test_tempering_resumes_to_same_result_on_any_executor(k_db, tmp_path):
    class InterruptingExecutor(InlineExecutor):
        def submit(self, *arguments):
            for file in tmp_path.glob("*.json"):
                if json.loads(file.read_text())["run"]["points"][-1]["sampler"] == TEMPERING:
                    raise KeyboardInterrupt
            return super().submit(*arguments)

    request = ps.SM(1, 2, 4), ps.Room(k_db=k_db), [94, 98], 3, 0.15
    with pytest.raises(KeyboardInterrupt):
        ps.simulate(*request, executor=InterruptingExecutor(), results=tmp_path)
    resumed = ps.simulate(*request, results=tmp_path)
    assert resumed == ps.simulate(*request, executor=InlineExecutor())


def test_enumeration_memory_is_independent_of_point_count():
    channel = ps.Measured(gaussian(np.random.default_rng(0), 2**16, 1, 4))
    peak_bytes = []
    for snr_db in ([40], [40], range(40, 45)):  # the first run is a warm-up
        tracemalloc.start()
        sweep = create_error_rate_sweep(
            ps.SM(1, 4, 4), channel, snr_db, rel_error=0.3, method="importance"
        )
        compute_curves([sweep], sweep.options)
        peak_bytes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peak_bytes[2] < 1.2 * peak_bytes[1]


@pytest.fixture(scope="module")
def reference_points():
    return [
        point
        for link_index in range(10)
        for point in links.generate_reference_points(
            link_index, max_terms=300_000, trial_count=5000, max_rel_error=0.04
        )
    ]


@pytest.mark.slow
@pytest.mark.parametrize("rel_error", [0.05, 0.1])
def test_stderr_covers_reference_across_knees(reference_points, rel_error):
    z_scores = np.abs(
        [
            z_score
            for seed, point in enumerate(reference_points)
            for z_score in links.compute_z_scores(point, seed, rel_error).values()
        ]
    )
    assert len(reference_points) > 40
    assert z_scores.max() < 5
    assert (z_scores < 2).sum() >= stats.binom.ppf(1e-3, len(z_scores), 0.95)


@pytest.mark.parametrize(
    ("scheme", "spacing", "snr_db", "ber", "stderr"), load_python_rows("ber_following.csv"), ids=str
)
@pytest.mark.parametrize("method", ["monte-carlo", "importance"])
def test_following_pinches_match_reference(scheme, spacing, snr_db, ber, stderr, method):
    room = ps.Room(follow=True, pinch_spacing=spacing)
    assert_agrees(ps.simulate(scheme, room, snr_db, rel_error=0.01, method=method), ber, stderr)
