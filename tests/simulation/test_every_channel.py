"""Every kind of channel through every entry point, and common faults in custom channels."""

import dataclasses
import functools
import gc
import pickle
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest

import pass_sm as ps
from pass_sm import plain
from pass_sm.plain import gaussian

from ..helpers import DATA, assert_agrees

pytestmark = pytest.mark.filterwarnings("error")
SCHEME = ps.SM(1, 2, 2)
BPSK = ps.SM(1, 1, 2)


def draw_rayleigh(rng, n, shape=(2, 2)):
    return gaussian(rng, n, *shape)


def draw_pair(rng, n, shape=(2, 2), error_amplitude=0.0, error_count=None):
    """Return (h, h_known). With an `error_count` of 1, the whole batch shares one error."""
    h = draw_rayleigh(rng, n, shape)
    if not error_amplitude:
        return h, h
    return h, h + error_amplitude * draw_rayleigh(rng, error_count or n, shape)


draw_scalar_pair = functools.partial(draw_pair, shape=(1, 1), error_amplitude=0.2)


class MinimalChannel(ps.Channel):
    def sample(self, scheme, n, seed=0):
        return gaussian(np.random.default_rng(seed), n, 2, scheme.n_t)


class PairChannel(MinimalChannel):
    def sample(self, scheme, n, seed=0):
        h = super().sample(scheme, n, seed)
        return h, h


@dataclasses.dataclass
class MutableDataclassChannel(MinimalChannel):
    gains: np.ndarray


@dataclasses.dataclass(frozen=True)
class FrozenDataclassChannel(MinimalChannel):
    gains: np.ndarray


class RotatedRayleigh(ps.Rayleigh):
    def sample(self, scheme, n, seed=0):
        return 1j * super().sample(scheme, n, seed)


class RotatedDrawn(ps.Drawn):
    def sample(self, scheme, n, seed=0):
        return 1j * super().sample(scheme, n, seed)


class DelegatingRayleigh(ps.Rayleigh):
    def sample(self, *args, **kwargs):
        return super().sample(*args, **kwargs)


class RayleighSubclass(ps.Rayleigh):
    pass


class RoomSubclass(ps.Room):
    pass


# All are Rayleigh fading with two antennas, so they share one reference BER.
GAUSSIAN_CHANNELS = [ps.Rayleigh(2), ps.Rician(2, -np.inf), RayleighSubclass(2)]
PAIR_CHANNELS = [ps.Drawn(draw_pair), PairChannel()]
CUSTOM_CHANNELS = [
    ps.Drawn(draw_rayleigh),
    RotatedDrawn(draw_rayleigh),
    MinimalChannel(),
    RotatedRayleigh(2),
    DelegatingRayleigh(2),
    *PAIR_CHANNELS,
    MutableDataclassChannel(np.ones(3)),
    FrozenDataclassChannel(np.ones(3)),
]
parametrize_channel = pytest.mark.parametrize(
    "channel", GAUSSIAN_CHANNELS + CUSTOM_CHANNELS, ids=lambda channel: type(channel).__name__
)


@functools.cache
def compute_reference_ber(snr_db):
    """Return the BER of SCHEME by plain NumPy, and its standard error."""
    rng = np.random.default_rng(5)
    n = 400_000
    h = draw_rayleigh(rng, n)
    sent = rng.integers(4, size=n)
    y = np.einsum("nrt,nt->nr", h, SCHEME.codebook[sent])
    y += gaussian(rng, n, 2) * 10 ** (-snr_db / 20)
    error_rates = SCHEME.bits(sent ^ plain.detect_ml(y, h, SCHEME.codebook)).mean(axis=1)
    return error_rates.mean(), error_rates.std() / n**0.5


@parametrize_channel
def test_simulate_matches_reference_and_round_trips(channel, tmp_path):
    directory = tmp_path / "results"
    curve = ps.simulate(SCHEME, channel, 6, results=directory)
    assert_agrees(curve, *compute_reference_ber(6))
    assert curve.channel is channel
    assert curve.rows()[0]["n_r"] == 2
    assert curve.received_snr_db == pytest.approx([6], abs=0.15)
    assert ps.simulate(SCHEME, channel, 6, results=directory) == curve
    (checkpoint_path,) = directory.iterdir()
    for suffix in "json", "csv", "mat":
        curve.save(tmp_path / f"curve.{suffix}")
    for restored in (
        ps.load(tmp_path / "curve.json"),
        ps.load(checkpoint_path),
        pickle.loads(pickle.dumps(curve)),
    ):
        assert restored == curve
        assert restored.received_snr_db == curve.received_snr_db
    assert pd.read_csv(tmp_path / "curve.csv")["channel"][0] == repr(channel)


@parametrize_channel
def test_study_required_snr_and_design_match_reference(channel):
    ber, stderr = compute_reference_ber(6)
    table = ps.study(SCHEME, [channel], 6, detector="pruned")
    assert_agrees(table.curves[SCHEME, channel], ber, stderr)
    design = ps.design(2, 1, 2, ber, channel, rel_error=0.1)
    candidate = next(entry for entry in design.candidates if entry.scheme == SCHEME)
    assert design.channel is channel
    for snr_db in candidate.snr_db, ps.required_snr(SCHEME, channel, ber):
        assert abs(snr_db.value - 6) < 4 * snr_db.stderr + 0.1


@parametrize_channel
def test_mutual_information_matches_rayleigh(channel):
    if channel in PAIR_CHANNELS:
        with pytest.raises(ValueError, match=r"needs H alone.*\(h, h_known\)"):
            ps.mutual_information(SCHEME, channel, 0)
        return
    actual = ps.mutual_information(SCHEME, channel, 0)
    expected = ps.mutual_information(SCHEME, ps.Rayleigh(2), 0)
    assert abs(actual.bits - expected.bits) < 4 * np.hypot(actual.stderr, expected.stderr)
    assert actual.channel is channel


@parametrize_channel
@pytest.mark.parametrize(
    "call",
    [
        lambda channel: ps.union_bound(SCHEME, channel, 30).ber[0],
        lambda channel: ps.simulate(SCHEME, channel, 30, 0, 0.02, method="importance").ber[0],
        lambda channel: ps.choose_patterns(ps.GSM(1, 2, 1, 1, 2), channel).eta,
    ],
    ids=["bound", "importance", "patterns"],
)
def test_analytic_methods_require_channel_statistics(channel, call):
    if channel in GAUSSIAN_CHANNELS:
        assert call(channel) == pytest.approx(call(ps.Rayleigh(2)), rel=0.12)
    else:
        with pytest.raises(ValueError, match=r"needs (the statistics|H alone)"):
            call(channel)


@parametrize_channel
def test_sample_accepts_generator(channel):
    rng = np.random.default_rng(3)
    first = channel.sample(SCHEME, 5, seed=rng)
    second = channel.sample(SCHEME, 5, seed=rng)
    assert np.array_equal(first, channel.sample(SCHEME, 5, 3))
    assert not np.array_equal(first, second)
    assert channel.mean_gain_db(SCHEME) == pytest.approx(0, abs=0.15)


def create_lossy_channel(factor):
    """Return a channel of a new class, whose k-th waveguide has the amplitude factor**k."""

    class Lossy(ps.Rayleigh):
        def sample(self, scheme, n, seed=0):
            gains = factor ** np.arange(scheme.n_wg).repeat(scheme.n_p)
            return super().sample(scheme, n, seed) * gains

    return Lossy(2)


def test_design_binds_channel_to_each_array_shape():
    scheme = ps.SM(2, 1, 4)
    channel = create_lossy_channel(0.3)
    candidates = ps.design(3, 2, 2, 1e-2, channel).candidates
    snr_db = next(entry.snr_db for entry in candidates if entry.scheme == scheme)
    difference = snr_db - ps.required_snr(scheme, channel, 1e-2)
    assert abs(difference.value) < 4 * difference.stderr
    assert snr_db.value > 16


def test_study_distinguishes_classes_with_same_name():
    table = ps.study(ps.SM(2, 1, 2), [create_lossy_channel(1.0), create_lossy_channel(0.1)], 10)
    assert [row["channel"] for row in table] == ["Lossy(n_r=2)", "Lossy(n_r=2) #2"]
    gains_db = [curve.received_snr_db[0] - 10 for curve in table.curves.values()]
    assert gains_db == pytest.approx([0, 10 * np.log10(1.01 / 2)], abs=0.15)


def test_mutated_channel_invalidates_cached_results(tmp_path):
    class ScaledChannel(MinimalChannel):
        def sample(self, scheme, n, seed=0):
            return self.gain * super().sample(scheme, n, seed)

    scaled = ScaledChannel()
    scaled.gain = 1
    path = tmp_path / "curve.json"
    for channel in scaled, ps.Drawn(lambda rng, n: scaled.gain * draw_rayleigh(rng, n)):
        scaled.gain = 1
        before = ps.simulate(SCHEME, channel, 16, results=tmp_path)
        scaled.gain = 0.1
        after = ps.simulate(SCHEME, channel, 16, results=tmp_path)
        assert channel.mean_gain_db(SCHEME) == pytest.approx(-20, abs=0.15)
        for curve, received_snr_db in (before, 16), (after, -4):
            curve.save(path)
            assert ps.load(path).received_snr_db == pytest.approx([received_snr_db], abs=0.15)
        assert after.ber > 5 * before.ber


def test_subclass_is_saved_as_base_class(tmp_path):
    class QsmSubclass(ps.QSM):
        pass

    curve = ps.simulate(QsmSubclass(2, 2, 4), RoomSubclass(follow=True), 60)
    curve.save(tmp_path / "curve.json")
    loaded = ps.load(tmp_path / "curve.json")
    assert loaded == curve
    assert loaded.channel == ps.Room(follow=True)


def test_load_accepts_subclass_names_from_version_1_2_0():
    curve = ps.load(DATA / "curve_v1_subclasses.json")
    assert (curve.scheme, curve.channel) == (SCHEME, ps.Room(2, k_db=5))


@pytest.mark.parametrize(
    "detector", ["ml", "exhaustive", lambda y, h, n0: (y / h[:, 0]).real[:, 0] > 0]
)
def test_detector_receives_h_known(detector):
    snr_db = np.array([10, 20, 60])
    correlation = (1.04 * (1 + 10 ** (-snr_db / 10))) ** -0.5  # of y and h_known
    curve = ps.simulate(BPSK, ps.Drawn(draw_scalar_pair), snr_db, rel_error=0.02, detector=detector)
    assert_agrees(curve, (1 - correlation) / 2)


def test_pilot_error_adds_to_h_known():
    curve = ps.simulate(BPSK, ps.Drawn(draw_scalar_pair, pilot_energy=1), 10, rel_error=0.02)
    correlation = (1.14 * 1.1) ** -0.5  # of y and h_known
    assert_agrees(curve, (1 - correlation) / 2)

    class PilotPairChannel(PairChannel):
        pilot_energy = 1

    with pytest.raises(ValueError, match="pilot_energy would be added"):
        ps.simulate(BPSK, PilotPairChannel(), 0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: draw_rayleigh(rng, n) * 10 ** (rng.normal(0, 8) / 20),
        lambda rng, n: draw_rayleigh(rng, n) * 10 ** (rng.normal(0, 1.5) / 20),
        lambda rng, n: draw_rayleigh(rng, n, (8, 64)) * 10 ** (rng.normal(0, 4, 64) / 20),
        lambda rng, n: draw_rayleigh(rng, n) + np.exp(2j * np.pi * rng.random()),
        lambda rng, n: np.tile(draw_rayleigh(rng, 1), (n, 1, 1)),
        lambda rng, n: draw_pair(rng, n, error_amplitude=0.01, error_count=1),
    ],
    ids=["shadowing", "weak shadowing", "per pinch", "phase", "one matrix", "estimate"],
)
def test_drawn_rejects_value_shared_by_batch(draw):
    with pytest.raises(ValueError, match=r"not independent.*size="):
        ps.Drawn(draw)


@pytest.mark.parametrize(
    "draw_gain",
    [
        lambda rng, n: 10 ** rng.normal(0, 1.5, n),
        lambda rng, n: rng.standard_cauchy(n),
        lambda rng, n: rng.pareto(0.5, n),
        lambda rng, n: 1e-3 + (rng.random(n) < 1e-3),
        lambda rng, n: rng.random(n) < 0.02,
    ],
    ids=["log-normal", "cauchy", "pareto", "rare peaks", "mostly zero"],
)
def test_drawn_accepts_independent_heavy_tails(draw_gain):
    def draw(rng, n, stream):
        rng = np.random.default_rng([stream, rng.integers(2**62)])
        return draw_gain(rng, n)[:, None, None] * draw_rayleigh(rng, n)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for stream in range(10):
            ps.Drawn(functools.partial(draw, stream=stream))
    assert not caught


def test_csi_error_is_relative_to_mean_power_in_every_channel():
    gains = np.array([[1], [0.1]])

    def draw(rng, n):
        return gains * draw_rayleigh(rng, n, (2, 1))

    class ScaledChannel(ps.Channel):
        csi_error = 0.3

        def sample(self, scheme, n, seed=0):
            return draw(np.random.default_rng(seed), n)

    rng = np.random.default_rng(0)
    h = draw(rng, 400_000)
    h_known = h + 0.3**0.5 * draw(rng, len(h))
    is_wrong = (h_known.conj() * h).real.sum(axis=(1, 2)) < 0  # BPSK with no noise
    for channel in ps.Measured(h, csi_error=0.3), ps.Drawn(draw, csi_error=0.3), ScaledChannel():
        curve = ps.simulate(BPSK, channel, 80, rel_error=0.02)
        assert_agrees(curve, is_wrong.mean(), is_wrong.std() / len(h) ** 0.5)


def test_simulate_revalidates_draw_whose_global_changed():
    shadowing_db = 0
    channel = ps.Drawn(
        lambda rng, n: draw_rayleigh(rng, n) * 10 ** rng.normal(0, shadowing_db / 20)
    )
    shadowing_db = 8
    with pytest.raises(ValueError, match="not independent"):
        ps.simulate(SCHEME, channel, 0)


class Empty(ps.Channel):
    pass


class Seedless(ps.Channel):
    def sample(self, scheme, n): ...


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("Empty.*must draw H itself", lambda: ps.simulate(BPSK, Empty(), 0)),
        (r"Seedless.sample must be.*\(scheme, n, seed\)", lambda: ps.simulate(BPSK, Seedless(), 0)),
        (
            r"\(7, 2, 2\) and \(2, 2\)",
            lambda: ps.Drawn(lambda rng, n: (draw_rayleigh(rng, n), np.eye(2))),
        ),
        (
            "every call or at none",
            lambda: ps.Drawn(lambda rng, n: (draw_pair if n < 9 else draw_rayleigh)(rng, n)),
        ),
        (
            "was refused: draw_rayleigh must return",
            lambda: ps.design(2, 1, 1, 0.1, ps.Drawn(draw_rayleigh)),
        ),
    ],
)
def test_invalid_custom_channel_is_rejected(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_caches_do_not_retain_measured_matrices():
    warnings.simplefilter("ignore", ps.PrecisionWarning)
    channel = ps.Measured(draw_rayleigh(np.random.default_rng(0), 64))
    str(ps.simulate(SCHEME, channel, [0, 25]))
    ps.union_bound(SCHEME, channel, 20)
    ps.required_snr(SCHEME, channel, 1e-4)
    ps.choose_patterns(ps.GSM(1, 2, 1, 1, 2), channel)
    references = [weakref.ref(channel), weakref.ref(channel.matrices.base)]
    del channel
    gc.collect()
    assert [reference() for reference in references] == [None, None]
