"""Tests of Streams against an explicit Codebook of the same transmit vectors."""

import itertools
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import special

import pass_sm as ps
from pass_sm import plain
from pass_sm._kernels.layout import compute_noiseless_signals

from ..helpers import SCHEMES, assert_agrees, draw_observations, gaussian

CUSTOM_CODEBOOK = SCHEMES[-1]  # a Codebook with three pinches on each waveguide

# Every type of part, and every position in `parts`, is the searched part in at least one case.
STREAMS = [
    ps.Streams([ps.SM(1, 2, 8)]),
    ps.Streams([ps.SM(1, 1, 4)] * 4),
    ps.Streams([ps.QSM(2, 2, 4)] * 2),
    ps.Streams([ps.SM(1, 2, 1), ps.QSM(4, 2, 16), ps.SM(1, 2, 2)]),
    ps.Streams([ps.QSM(2, 2, 4), ps.SM(2, 2, 16)]),
    ps.Streams([ps.SM(1, 1, 2), ps.QSM(2, 1, 32, constellation="cross")]),
    ps.Streams([ps.GSM(3, 3, 2, 2, 8, constellation="psk"), CUSTOM_CODEBOOK]),
    ps.Streams([ps.GSM(3, 3, 2, 2, 1), CUSTOM_CODEBOOK]),
    ps.Streams([ps.GSM(2, 3, 1, 2, 4, patterns=[(0, 5), (3, 1)]), ps.GSM(3, 3, 2, 2, 2)]),
    ps.Streams([ps.SM(1, 2, 2), ps.Streams([ps.SM(1, 2, 8), ps.QSM(2, 2, 4)])]),
]


def build_product_codebook(scheme):
    if not isinstance(scheme, ps.Streams):
        return scheme.codebook
    words = itertools.product(*map(build_product_codebook, scheme.parts))
    return np.array([np.concatenate(word) for word in words]) / np.sqrt(len(scheme.parts))


@pytest.mark.parametrize("scheme", STREAMS, ids=repr)
def test_streams_codewords_concatenate_parts(scheme):
    x = build_product_codebook(scheme)
    bits = scheme.bits(np.arange(2**scheme.eta))
    np.testing.assert_allclose(scheme.codebook, x, atol=1e-15)
    np.testing.assert_array_equal(scheme.demodulate(x), bits)
    assert np.mean(abs(x) ** 2) * scheme.n_t == pytest.approx(1)
    assert list(scheme.bit_fields.values()) == [part.eta for part in scheme.parts]
    h = gaussian(np.random.default_rng(0), 3, scheme.n_t)
    np.testing.assert_allclose(
        compute_noiseless_signals(scheme.kernel_layout, h), x @ h.T, atol=1e-12
    )
    with pytest.raises(ValueError, match="must hold codewords"):
        scheme.demodulate(h)


@pytest.mark.parametrize("n_r", [1, 3])
@pytest.mark.parametrize("scheme", STREAMS, ids=repr)
def test_streams_decisions_and_llrs_match_definitions(scheme, n_r):
    sent, y, h = draw_observations(scheme, ps.Room(n_r), 200, 72)
    distances = plain.distances(y, h, build_product_codebook(scheme))
    assert (distances.argmin(axis=1) != sent).any()
    for method in ("ml", "exhaustive"):
        np.testing.assert_array_equal(ps.detect(scheme, y, h, method), distances.argmin(axis=1))
    bits = scheme.bits(np.arange(2**scheme.eta))
    prior = np.linspace(-3, 4, scheme.eta)
    log_likelihoods = -distances / 1e-7 - bits @ prior
    for method, reduce in (("exact", special.logsumexp), ("max-log", np.max)):
        expected = [
            reduce(log_likelihoods[:, ~b], axis=1) - reduce(log_likelihoods[:, b], axis=1)
            for b in bits.T == 1
        ]
        llrs = ps.llr(scheme, y, h, 1e-7, method, prior=prior)
        np.testing.assert_allclose(llrs.T, expected, 1e-8, 1e-9)


@pytest.mark.parametrize("scheme", STREAMS, ids=repr)
def test_streams_ber_information_and_bound_match_codebook(scheme):
    codebook = ps.Codebook(build_product_codebook(scheme), scheme.n_wg)
    fixed_room = ps.Room(3, 6, (4, 15, 2))
    options = {"method": "monte-carlo", "rel_error": None, "max_symbols": 4000}
    reference = ps.simulate(codebook, ps.Room(), [65, 72], **options)
    assert_agrees(
        ps.simulate(scheme, ps.Room(), [65, 72], **options), reference.ber, reference.stderr
    )
    actual = ps.mutual_information(scheme, ps.Room(), 65, symbols=500)
    expected = ps.mutual_information(codebook, ps.Room(), 65, symbols=500)
    assert abs(actual.bits - expected.bits) < 4 * np.hypot(actual.stderr, expected.stderr)
    actual = ps.union_bound(scheme, fixed_room, [75, 100], n_gc=2)
    expected = ps.union_bound(codebook, fixed_room, [75, 100], n_gc=2)
    assert not actual.stderr.any()
    np.testing.assert_allclose(actual.ber, expected.ber, 1e-9)


@pytest.mark.parametrize("scheme", STREAMS, ids=repr)
def test_streams_importance_sampling_matches_monte_carlo(scheme):
    link = scheme, ps.Room(3, ue_area=((0, 20), (0, 10))), 82
    options = {"errors": list(scheme.bit_fields)[-1], "rel_error": 0.07}
    reference = ps.simulate(*link, seed=1, method="monte-carlo", **options)
    assert_agrees(
        ps.simulate(*link, method="importance", **options), reference.ber, reference.stderr
    )


def test_streams_detection_needs_no_product_codebook():
    scheme = ps.Streams([ps.SM(2, 32, 16)] * 2)  # its codebook exceeds the size limit
    h = ps.Rayleigh().sample(scheme, 1)[0]
    bits = scheme.bits(654_321)
    assert ps.detect(scheme, h @ scheme.modulate(bits), h) == 654_321
    np.testing.assert_array_equal(ps.llr(scheme, h @ scheme.modulate(bits), h, 1e-6) < 0, bits)
    assert len(scheme.kernel_layout.values) == 2 * 2**10


def test_streams_complexity_matches_manual_count():
    scheme = ps.Streams([ps.SM(1, 4, 4)] * 4)
    # Subtracting a signal takes 32 operations. A search takes 64 per pattern, and its norm 16.
    subtractions = 16 + 16**2 + 16**3
    searches = 16**3
    assert ps.complexity(scheme, 4, "ml").total == 32 * subtractions + (4 * 64 + 16) * searches
    assert ps.complexity(scheme, 4, "exhaustive").total == (4 * 32 + 15) * 2**16
    # The part with the larger constellation is sliced, at either position.
    for parts in itertools.permutations([ps.SM(1, 1, 256), ps.SM(1, 1, 2)]):
        assert ps.complexity(ps.Streams(parts), 4, "ml").hypotheses == 2


def test_streams_support_pickle_repr_and_hash():
    scheme = STREAMS[-1]
    assert pickle.loads(pickle.dumps(scheme)) == scheme == eval(repr(scheme), vars(ps))
    assert ps.Streams(iter(scheme.parts)) == scheme != ps.Streams(scheme.parts[::-1])
    assert len({*STREAMS, *STREAMS, STREAMS[0].parts[0]}) == len(STREAMS) + 1


def test_streams_ber_is_equal_across_processes():
    link = STREAMS[2], ps.Room(), 70
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = ps.simulate(*link, method="monte-carlo", executor=pool)
    assert remote.ber == ps.simulate(*link, method="monte-carlo").ber


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        (ps.SM(1, 4, 4), TypeError, "parts must be a list of schemes"),
        ("ab", TypeError, "parts must be a list of schemes"),
        ([], ValueError, "at least one"),
        ([ps.SM(1, 4, 4), 4], TypeError, r"parts\[1\] must be a scheme"),
        ([ps.SM(1, 4, 4), ps.SM(1, 8, 4)], ValueError, "same n_p .* got 4 in .* and 8 in"),
        ([ps.SM(1, 4, 32)] * 3, ValueError, "at most 20 bits in all.*eta = 21"),
        (itertools.repeat(ps.SM(1, 1, 2)), ValueError, "at most 20 bits"),
        ([ps.GSM(4096, 1, 4096, 1, 2)] * 2, ValueError, "at most 4096 waveguides"),
    ],
)
def test_streams_reject_invalid_parts(parts, error, message):
    with pytest.raises(error, match=message):
        ps.Streams(parts)


@pytest.mark.parametrize("method", ["pruned", "list", "decoupled"])
def test_detect_rejects_unsupported_method_for_streams(method):
    with pytest.raises(ValueError, match="use 'ml'"):
        ps.detect(STREAMS[2], np.ones(2), np.ones((2, 8)), method)
