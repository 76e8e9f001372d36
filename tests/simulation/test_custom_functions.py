"""Custom detectors and channels: their contract, their validation and their serialisation."""

import dataclasses
import functools
import multiprocessing
import sys
import threading
import types
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import plain
from pass_sm.plain import gaussian

from ..helpers import assert_agrees, compute_mrc_bpsk_ber

SCHEME = ps.SM(1, 4, 4)
BPSK = ps.SM(1, 1, 2)


def detect_ml(y, h, n0):
    return plain.detect_ml(y, h, SCHEME.codebook)


def draw_rayleigh(rng, n, shape=(2, 4)):
    return gaussian(rng, n, *shape)


def draw_with_estimate(rng, n):
    h = draw_rayleigh(rng, n)
    return h, h + 0.1 * draw_rayleigh(rng, n)


def get_columns(curve):
    return curve.ber.tolist(), curve.stderr.tolist(), curve.symbols.tolist()


DRAWN = ps.Drawn(draw_rayleigh)


@pytest.mark.parametrize(
    ("channel", "snr_db"),
    [
        (ps.Room(), [60, 70, 73]),
        (ps.Rician(2, 0, None, 0.5, 0.5, pilot_energy=1), [5, 20]),
        (ps.Drawn(draw_with_estimate), [5, 20]),
    ],
    ids=["Room", "Rician", "Drawn"],
)
def test_detectors_share_draws(channel, snr_db):
    def ml(y, h, n0):  # its name collides with the built-in detector's
        return detect_ml(y, h, n0)

    simulate = functools.partial(ps.simulate, SCHEME, channel, snr_db, 3, method="monte-carlo")
    custom_curve = simulate(detector=ml)
    for detector in "exhaustive", "pruned", "ml":
        assert get_columns(simulate(detector=detector)) == get_columns(custom_curve)
    assert custom_curve.settings["detector"] == "ml()"


def test_custom_detector_receives_noise_variance_and_channel_estimate():
    arguments_by_n0 = {}

    def record_arguments(y, h, n0):
        arguments_by_n0[n0] = y, h
        return np.zeros(len(y), int)

    channel = ps.Measured([[2.0]], pilot_energy=4)
    ps.simulate(BPSK, channel, [10, 20], 0, None, 4000, detector=record_arguments)
    assert sorted(arguments_by_n0) == pytest.approx([0.01, 0.1])
    for n0, (y, h) in arguments_by_n0.items():
        assert y.shape == (4000, 1)
        assert h.shape == (4000, 1, 1)
        assert np.mean(abs(y - 2 * np.sign(y.real)) ** 2) == pytest.approx(n0, rel=0.08)
        assert np.mean(abs(h - 2) ** 2) == pytest.approx(n0 / 4, rel=0.08)


def test_custom_detector_may_overwrite_arguments():
    def detect_and_overwrite(y, h, n0):
        words = detect_ml(y, h, n0)
        y[:] = 0
        h[:] = np.nan
        return words

    simulate = functools.partial(ps.simulate, SCHEME, ps.Rayleigh(), [0, 3, 6])
    expected = get_columns(simulate(detector=detect_ml))
    assert get_columns(simulate(detector=detect_and_overwrite)) == expected


@pytest.mark.parametrize(
    ("message", "create_result"),
    [
        (r"shape \(\d+, 4\). If those are bits", lambda n: np.zeros((n, 4), int)),
        (r"shape \(\)", lambda n: 3),
        ("float64 values, such as 1.0", np.ones),
        ("float64 values, such as nan", lambda n: np.r_[np.ones(n - 1), np.nan]),
        ("the word 16", lambda n: np.full(n, 16)),
        ("the word -1", lambda n: np.full(n, -1)),
        ("None", lambda n: None),
    ],
)
def test_invalid_detector_result_error_names_function(message, create_result):
    def detect_invalid(y, h, n0):
        return create_result(len(y))

    pattern = f"detect_invalid must.*0 to 15.*returned {message}"
    with pytest.raises((TypeError, ValueError), match=pattern):
        ps.simulate(SCHEME, ps.Rayleigh(), 0, detector=detect_invalid)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            r"\(y, h, n0\), got <lambda>\(y\)",
            lambda: ps.simulate(BPSK, ps.Room(), 0, detector=lambda y: 0),
        ),
        ("detector must be a function", lambda: ps.simulate(SCHEME, DRAWN, 0, detector=None)),
        (
            "list_size=2 needs",
            lambda: ps.simulate(SCHEME, DRAWN, 0, detector=detect_ml, list_size=2),
        ),
        ("draw must be a function", lambda: ps.Drawn(np.ones((3, 2, 2)))),
        (
            r"\(7, n_r, n_t\).*got \(2, 4, 7\)",
            lambda: ps.Drawn(lambda rng, n: gaussian(rng, 2, 4, n)),
        ),
        (
            "<lambda> returns must be finite",
            lambda: ps.Drawn(lambda rng, n: draw_rayleigh(rng, n) * np.nan),
        ),
        ("<lambda> returns must be an array", lambda: ps.Drawn(lambda rng, n: None)),
        ("largest magnitude", lambda: ps.Drawn(lambda rng, n: np.zeros((n, 1, 1)))),
        (r"draw_rayleigh must return shape \(n, n_r, 1\)", lambda: ps.simulate(BPSK, DRAWN, 0)),
        (
            "union_bound needs the statistics.*use simulate",
            lambda: ps.union_bound(SCHEME, DRAWN, 0),
        ),
        (
            "needs the statistics.*'auto'",
            lambda: ps.simulate(SCHEME, DRAWN, 0, method="importance"),
        ),
        ("needs the statistics", lambda: ps.choose_patterns(ps.GSM(1, 4, 1, 2, 2), DRAWN)),
        ("pilot_energy=None", lambda: ps.mutual_information(SCHEME, ps.Room(pilot_energy=1), 0)),
        ("limit of 20.*'pruned'", lambda: ps.simulate(ps.QSM(16, 256, 16), ps.Rayleigh(), 0)),
        ("62 bits", lambda: ps.simulate(ps.GSM(1, 80, 1, 40, 2), ps.Room(), 0, detector=detect_ml)),
    ],
)
def test_entry_points_reject_invalid_arguments(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_drawn_rejects_function_that_ignores_rng():
    other_rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="different matrices for the same seed"):
        ps.Drawn(lambda rng, n: draw_rayleigh(other_rng, n))
    with pytest.raises(ValueError, match="same matrices for different seeds"):
        ps.Drawn(lambda rng, n: draw_rayleigh(np.random.default_rng(0), n))


def test_custom_detector_error_states_bit_limit():
    with pytest.raises(ValueError, match="eta = 65, above the limit of 62 bits"):
        ps.simulate(ps.GSM(1, 66, 1, 33, 8), ps.Rayleigh(), 0, detector=lambda y, h, n0: 0)


@pytest.mark.parametrize("name", ["../SM", "/SM", "a/b", "..", "x" * 300])
def test_results_file_stays_inside_directory(name, tmp_path):
    scheme = type("Named", (ps.SM,), {"name": name})(1, 2, 2)
    ps.simulate(scheme, ps.Rayleigh(), 0, results=tmp_path / "results")
    assert [path.parent.name for path in tmp_path.rglob("*.json")] == ["results"]


def test_drawn_rayleigh_matches_closed_form():
    channel = ps.Drawn(functools.partial(draw_rayleigh, shape=(2, 1)))
    curve = ps.simulate(BPSK, channel, [0, 10], rel_error=0.03)
    assert_agrees(curve, compute_mrc_bpsk_ber([0, 10], 2))
    actual = ps.mutual_information(BPSK, channel, 0)
    expected = ps.mutual_information(BPSK, ps.Rayleigh(2), 0)
    assert abs(actual.bits - expected.bits) < 4 * np.hypot(actual.stderr, expected.stderr)
    snr_db = ps.required_snr(BPSK, channel, float(compute_mrc_bpsk_ber(8, 2)))
    assert abs(snr_db.value - 8) < 4 * snr_db.stderr


def test_design_keeps_schemes_that_match_draw_shape():
    candidates = ps.design(3, 1, 4, 0.02, DRAWN, rel_error=0.2).candidates
    references = ps.design(3, 1, 4, 0.02, ps.Rayleigh(2), rel_error=0.2).candidates
    expected = {entry.scheme: entry.snr_db for entry in references if entry.scheme.n_t == 4}
    assert {candidate.scheme for candidate in candidates} == set(expected)
    for candidate in candidates:
        difference = candidate.snr_db - expected[candidate.scheme]
        assert abs(difference.value) < 5 * difference.stderr


class AttenuatedRayleigh(ps.Rayleigh):
    def __init__(self, loss_db):
        super().__init__(2)
        self.loss_db = loss_db

    def sample(self, scheme, n, seed=0):
        return super().sample(scheme, n, seed) * 10 ** (-self.loss_db / 20)


def test_simulate_uses_overridden_sample_method(tmp_path):
    channel = AttenuatedRayleigh(20)
    curve = ps.simulate(BPSK, channel, 28)
    assert_agrees(curve, compute_mrc_bpsk_ber(8, 2))
    assert curve.received_snr_db[0] == pytest.approx(8, abs=0.25)
    assert channel != AttenuatedRayleigh(10)
    curve.save(tmp_path / "curve.json")
    loaded = ps.load(tmp_path / "curve.json")
    assert "AttenuatedRayleigh.sample" in str(loaded)
    assert loaded.received_snr_db == curve.received_snr_db
    with pytest.raises(ValueError, match="needs the statistics"):
        ps.union_bound(BPSK, channel, 28)


def test_monte_carlo_supports_more_than_20_bits():
    scheme = ps.QSM(2, 1024, 4)

    def detect_matched(y, h, n0):
        """Pick each branch's pinch and sign by a matched filter: nearly ML with 32 antennas."""
        matched = np.einsum("nrt,nr->nt", h.conj(), y)
        branches = matched[:, :1024].real, matched[:, 1024:].imag
        p_re, p_im = (abs(branch).argmax(axis=1) for branch in branches)
        s_re, s_im = (branch.max(axis=1) > -branch.min(axis=1) for branch in branches)
        return (p_re * 1024 + p_im) * 4 + 2 * s_re + s_im

    assert scheme.eta == 22
    for detector in "pruned", detect_matched:
        options = {"detector": detector, "errors": "words", "rel_error": None, "max_symbols": 64}
        curve = ps.simulate(scheme, ps.Rayleigh(32), [-30, 40], **options)
        assert curve.ber[0] == 1
        assert curve.ber[1] < 0.2
    assert "kernel_layout" not in vars(scheme)


def test_monte_carlo_supports_60_bit_words():
    scheme = ps.GSM(1, 62, 1, 31, 4)

    def detect_by_threshold(y, h, n0):
        quadrant = np.round(np.angle(y.sum(axis=1)) * 2 / np.pi - 0.5)
        symbol = np.exp(1j * np.pi / 4) * 1j**quadrant
        is_active = abs(y) > 0.09  # half the amplitude of an active pinch
        bits = scheme.demodulate(is_active * symbol[:, None] / 31**0.5)
        return bits @ 2 ** np.arange(60)[::-1]

    channel = ps.Measured(np.eye(62))
    curve = ps.simulate(scheme, channel, 60, 0, None, 100, detector=detect_by_threshold)
    assert scheme.eta == 60
    assert curve.upper_limit[0]


def execute_cell(source, **variables):
    """Execute `source` as a notebook's cell, and return its namespace."""
    namespace = {"__name__": "__main__", "np": np, "plain": plain, "scheme": SCHEME} | variables
    exec(source, namespace)
    return namespace


CELL_SOURCE = """
class CellError(Exception):
    pass
def create_draw(gain):
    return lambda rng, n: gain * plain.gaussian(rng, n, 2, 4)
def detect(y, h, n0):
    return plain.detect_ml(y, h, scheme.codebook)
def raise_error(y, h, n0):
    raise CellError("from the cell")
"""


@pytest.fixture(scope="module", params=["processes", "dask"])
def remote_executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("dask.distributed")
        with distributed.Client(n_workers=1, dashboard_address=None, host="127.0.0.1") as client:
            yield client.get_executor()
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool


@pytest.mark.slow
def test_notebook_functions_run_on_any_executor(remote_executor):
    cell = execute_cell(CELL_SOURCE)
    channel = ps.Drawn(cell["create_draw"](2))
    simulate = functools.partial(ps.simulate, SCHEME, channel, [0, 10], detector=cell["detect"])
    expected = simulate()
    with ThreadPoolExecutor(3) as threads:
        assert simulate(executor=threads) == expected
    assert simulate(executor=remote_executor) == expected
    link = BPSK, AttenuatedRayleigh(9), 9
    assert ps.simulate(*link, executor=remote_executor) == ps.simulate(*link)
    with pytest.raises(cell["CellError"], match="from the cell"):
        simulate(executor=remote_executor, detector=cell["raise_error"])


class UnpicklableError(Exception):
    """`pickle.loads` fails on it, since `args` does not match the constructor's parameters."""

    def __init__(self, subject, reason):
        super().__init__(f"{subject} {reason}")


@pytest.mark.slow
@pytest.mark.parametrize("error_type", [CancelledError, UnpicklableError])
def test_remote_exception_propagates_with_traceback(remote_executor, error_type):
    def raise_error(y, h, n0):
        raise error_type("detector", "failed")

    with pytest.raises(error_type, match=r"detector.*failed") as caught:
        ps.simulate(SCHEME, ps.Rayleigh(), 0, executor=remote_executor, detector=raise_error)
    assert caught.traceback[-1].name == "raise_error"


@pytest.mark.slow
def test_remote_executor_error_names_unserialisable_function(remote_executor, monkeypatch):
    simulate = functools.partial(ps.simulate, SCHEME, DRAWN, [0, 10], executor=remote_executor)
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot pickle detector <lambda>.*lock"):
        simulate(detector=lambda y, h, n0: lock)

    module = types.ModuleType("local_module")
    module.__file__ = "local_module.py"
    monkeypatch.setitem(sys.modules, "local_module", module)
    exec("def detect(y, h, n0): return [0] * len(y)", vars(module))
    with pytest.raises(TypeError, match=r"(?s)cannot run.*detector detect.*local_module"):
        simulate(detector=module.detect)


def test_checkpoint_keeps_rounds_before_detector_exception(tmp_path, monkeypatch):
    cell = execute_cell(  # the first round has 1024 symbols, and the checkpoint's probe has 2000
        "import os\n"
        "def detect(y, h, n0):\n"
        "    if len(y) not in (1024, 2000) and os.getenv('FAIL'): 1 / 0\n"
        "    if len(y) == 1024 and os.getenv('RESUMED'): raise AssertionError('computed twice')\n"
        "    return plain.detect_ml(y, h, scheme.codebook)"
    )
    simulate = functools.partial(ps.simulate, SCHEME, ps.Rayleigh(2), 16, detector=cell["detect"])
    expected = simulate()
    monkeypatch.setenv("FAIL", "1")
    with pytest.raises(ZeroDivisionError) as caught:
        simulate(results=tmp_path)
    assert caught.traceback[-1].name == "detect"
    monkeypatch.delenv("FAIL")
    monkeypatch.setenv("RESUMED", "1")
    assert simulate(results=tmp_path) == expected


def test_checkpoint_is_not_reused_after_function_changes(tmp_path):
    cell = execute_cell("def draw(rng, n): return gain * plain.gaussian(rng, n, 2, 4)", gain=1)
    simulate = functools.partial(ps.simulate, SCHEME, ps.Drawn(cell["draw"]), 5, results=tmp_path)
    original = simulate()
    assert simulate() == original
    assert len(list(tmp_path.iterdir())) == 1
    cell["gain"] = 0.5
    assert simulate().ber > 2 * original.ber
    assert len(list(tmp_path.iterdir())) == 2
    unpicklable = (k for k in ())
    with pytest.warns(UserWarning, match="detector <lambda> uses an object.*not resume"):
        simulate(detector=lambda y, h, n0: unpicklable and detect_ml(y, h, n0))


def test_saved_curve_loads_without_custom_functions(tmp_path):
    cell = execute_cell(CELL_SOURCE)
    channel = ps.Drawn(cell["create_draw"](3), pilot_energy=2)
    curve = ps.simulate(SCHEME, channel, [0, 5], detector=cell["detect"])
    path = tmp_path / "curve.json"
    curve.save(path)
    loaded = ps.load(path)
    assert loaded == curve
    assert str(loaded) == str(curve)
    assert "detector detect" in str(loaded)
    assert "gaussian" not in path.read_text()
    assert dataclasses.replace(loaded.channel, pilot_energy=None).perfect_csi
    with pytest.raises(ValueError, match="loaded from a file"):
        ps.simulate(SCHEME, loaded.channel, 0)
