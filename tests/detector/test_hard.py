import collections
import itertools
import operator

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import plain
from pass_sm._kernels import pruned
from pass_sm.channel.link import bind_channel
from pass_sm.simulation.options import Options
from pass_sm.simulation.simulate import create_ber_sweep

from ..helpers import SCHEMES, draw_observations, gaussian

QSM_SCHEMES = [scheme for scheme in SCHEMES if isinstance(scheme, ps.QSM)]


@pytest.mark.parametrize("method", ["ml", "exhaustive", "pruned"])
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_exact_detectors_find_nearest_codeword(scheme, method):
    for n_r, snr_db in itertools.product((1, 2, 5), (50, 75, 200)):
        _, y, h = draw_observations(scheme, ps.Room(n_r), 101, snr_db)
        nearest = plain.distances(y, h, scheme.codebook).argmin(axis=1)
        np.testing.assert_array_equal(ps.detect(scheme, y, h, method), nearest)


@pytest.mark.parametrize(
    "scheme", [ps.SM(4, 16, 128), ps.GSM(4, 16, 2, 3, 4), ps.QSM(4, 16, 16)], ids=repr
)
def test_exact_detectors_agree_at_13_bits(scheme):
    _, y, h = draw_observations(scheme, ps.Room(), 300, 80)
    for method in ("ml", "pruned"):
        assert (ps.detect(scheme, y, h, method) == ps.detect(scheme, y, h, "exhaustive")).all()


@pytest.mark.parametrize(
    ("scheme", "method"),
    [*itertools.product(SCHEMES, ["ml", "pruned"]), *itertools.product(QSM_SCHEMES, ["list"])],
    ids=repr,
)
def test_detect_finds_nearest_codeword_with_zeros_in_h_or_y(scheme, method):
    _, y, h = draw_observations(scheme, ps.Rayleigh(3), 40, 10)
    h[:10] = 0
    h[10:20, :, 0] = 0
    h[20:30, :2] = 0
    y[30:] = 0
    metric = plain.distances(y, h, scheme.codebook)
    decision_metrics = metric[np.arange(40), ps.detect(scheme, y, h, method)]
    np.testing.assert_allclose(decision_metrics, metric.min(axis=1))


@pytest.mark.parametrize("method", ps.detector.hard.DETECTORS)
def test_detect_broadcasts_leading_axes(method):
    scheme = ps.QSM(2, 2, 4)
    rng = np.random.default_rng(0)
    y = gaussian(rng, 5, 1, 3)
    h = np.asfortranarray(gaussian(rng, 2, 3, 4))
    expected = [[ps.detect(scheme, row[0], matrix, method) for matrix in h] for row in y]
    assert expected[0][0].shape == ()
    np.testing.assert_array_equal(ps.detect(scheme, y, h, method), expected)
    assert ps.detect(scheme, y[:0], h, method).shape == (0, 2)


@pytest.mark.parametrize("scheme", [ps.QSM(2, 4, 8), ps.QSM(4, 2, 16)], ids=repr)
def test_decoupled_detector_matches_plain(scheme):
    _, y, h = draw_observations(scheme, ps.Rayleigh(), 200, 15)
    expected = plain.detect_decoupled(y, h, scheme.codebook)
    np.testing.assert_array_equal(ps.detect(scheme, y, h, "decoupled"), expected)


def test_exhaustive_detector_rejects_large_scheme_before_simulation():
    link = bind_channel(ps.QSM(8, 64, 64), ps.Room())
    with pytest.raises(ValueError, match=r"detector='exhaustive'.*limit.*use 'ml'"):
        create_ber_sweep(link, 90, Options(detector="exhaustive"))


@pytest.mark.parametrize(
    ("scheme", "floor"),
    [(ps.QSM(2, 8, 4), 0.18), (ps.QSM(4, 8, 4), 0.21), (ps.QSM(4, 16, 16), 0.26)],
)
def test_decoupled_error_floor_matches_reference(scheme, floor):
    curve = ps.simulate(scheme, ps.Room(), 250, rel_error=0.01, detector="decoupled")
    assert abs(curve.ber[0] - floor) < 0.005 + 4 * curve.stderr[0]  # the reference has two digits


@pytest.mark.parametrize("scheme", QSM_SCHEMES, ids=repr)
def test_list_detector_converges_monotonically_to_ml(scheme):
    _, y, h = draw_observations(scheme, ps.Room(), 300, 75)
    metric = plain.distances(y, h, scheme.codebook)
    list_metrics = [
        metric[np.arange(300), ps.detect(scheme, y, h, "list", list_size=size)]
        for size in (1, 2, 4, 999)
    ]
    assert (np.diff(list_metrics, axis=0) <= 0).all()
    np.testing.assert_array_equal(list_metrics[-1], metric.min(axis=1))


@pytest.mark.parametrize("n_r", [1, 2, 4])
@pytest.mark.parametrize("scheme", [ps.QSM(2, 8, 4), ps.QSM(4, 8, 4), ps.QSM(4, 16, 16)], ids=repr)
def test_list_detector_defaults_to_ml_without_error_floor(scheme, n_r):
    n = 40_000 if scheme.eta < 13 else 4000
    sent, y, h = draw_observations(scheme, ps.Room(n_r), n, 250)
    assert (ps.detect(scheme, y, h, "list") == sent).all()
    assert (ps.detect(scheme, y, h, "list", list_size=8) != sent).any()
    _, y, h = draw_observations(scheme, ps.Room(n_r), 2000, 85)
    assert (ps.detect(scheme, y, h, "list") == ps.detect(scheme, y, h)).all()


class CountingFloat:
    """A real number that counts the arithmetic operations and comparisons applied to it."""

    counts = collections.Counter()  # noqa: RUF012

    def __init__(self, value):
        self.value = float(value)

    def __float__(self):
        return self.value

    def __int__(self):
        return int(self.value)


def _make_counting_operator(kind, function, result_type):
    def apply_operator(a, b):
        CountingFloat.counts[kind] += 1
        return result_type(function(float(a), float(b)))

    return apply_operator


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _function = getattr(operator, _name)
    setattr(
        CountingFloat,
        f"__{_name}__",
        _make_counting_operator("arithmetic", _function, CountingFloat),
    )
    setattr(
        CountingFloat,
        f"__r{_name}__",
        _make_counting_operator("arithmetic", lambda a, b, f=_function: f(b, a), CountingFloat),
    )
for _name in ("lt", "gt", "ge"):
    setattr(
        CountingFloat,
        f"__{_name}__",
        _make_counting_operator("comparisons", getattr(operator, _name), bool),
    )
CountingFloat.__array_ufunc__ = None  # NumPy's scalars then defer to the methods above


@pytest.mark.parametrize(
    ("scheme", "method"),
    [*itertools.product(SCHEMES, ["pruned"]), *itertools.product(QSM_SCHEMES, ["list"])],
    ids=repr,
)
def test_count_operations_matches_instrumented_search(scheme, method, monkeypatch):
    """Rerun the searches as uncompiled Python on `CountingFloat` values, and compare the counts."""
    _, y, h = draw_observations(scheme, ps.Room(), 5, 80)
    reported = ps.count_operations(scheme, y, h, method)

    def wrap_argument(value):
        if isinstance(value, pruned.BranchBuffers):
            scratch = ("key", "merit", "residual", "radius")
            return value._replace(**{name: getattr(value, name).astype(object) for name in scratch})
        is_data = isinstance(value, np.ndarray) and value.dtype == float
        return np.frompyfunc(CountingFloat, 1, 1)(value) if is_data else value

    for name, compiled in list(vars(pruned).items()):
        if name.startswith("search_"):
            monkeypatch.setattr(
                pruned, name, lambda *a, f=compiled.py_func: f(*map(wrap_argument, a))
            )
        elif hasattr(compiled, "py_func"):
            monkeypatch.setattr(pruned, name, compiled.py_func)
    CountingFloat.counts.clear()
    ps.detect(scheme, y, h, method)
    # A few operations on constants are reported too, and CountingFloat does not count roundings.
    assert (
        0.93 * reported.arithmetic.sum()
        <= CountingFloat.counts["arithmetic"]
        <= reported.arithmetic.sum()
    )
    assert (
        0.6 * reported.comparisons.sum()
        <= CountingFloat.counts["comparisons"]
        <= reported.comparisons.sum()
    )
