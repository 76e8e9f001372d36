import dataclasses
import itertools
import math
import pickle

import numpy as np
import pytest

import pass_sm as ps

from ..helpers import SCHEMES


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_modulate_and_demodulate_round_trip(scheme):
    bits = np.array(list(itertools.product((0, 1), repeat=scheme.eta)))
    x = scheme.modulate(bits.reshape(2, -1, scheme.eta)).reshape(len(bits), -1)
    np.testing.assert_array_equal(x, scheme.codebook)
    np.testing.assert_array_equal(scheme.demodulate(x), bits)
    np.testing.assert_array_equal(scheme.bits(np.arange(len(bits))), bits)
    assert np.sum(abs(x) ** 2) / len(x) == pytest.approx(1)
    assert scheme.modulate(bits[:0]).shape == (0, scheme.n_t)
    assert scheme.demodulate(x[:0]).shape == (0, scheme.eta)


@pytest.mark.parametrize("seed", range(25))
def test_gsm_codebook_matches_definition(seed):
    rng = np.random.default_rng(seed)
    n_wg = rng.integers(1, 6)
    n_p = rng.integers(1, 9)
    a_wg = rng.integers(1, n_wg + 1)
    a_p = rng.integers(1, n_p + 1)
    m = 2 ** rng.integers(1, 4)

    def list_combinations(n, active):
        count = 2 ** int(math.log2(math.comb(n, active)))
        return list(itertools.combinations(range(n), active))[:count]

    waveguide_sets = list_combinations(n_wg, a_wg)
    pinch_sets = list_combinations(n_p, a_p)
    rows = []
    for waveguides, pinches, s in itertools.product(waveguide_sets, pinch_sets, ps.qam(m)):
        rows.append(np.zeros((n_wg, n_p), complex))
        rows[-1][np.ix_(waveguides, pinches)] = s / np.sqrt(a_wg * a_p)
    codebook = ps.GSM(n_wg, n_p, a_wg, a_p, m).codebook
    np.testing.assert_allclose(codebook, np.reshape(rows, codebook.shape))


def test_qsm_codebook_matches_definition():
    words = itertools.product(range(4), range(2), range(2), ps.qam(8))
    for x, (pair, p_re, p_im, s) in zip(ps.QSM(8, 2, 8).codebook, words, strict=True):
        expected = np.zeros((8, 2), complex)
        expected[2 * pair, p_re] = s.real
        expected[2 * pair + 1, p_im] = 1j * s.imag
        np.testing.assert_array_equal(x, expected.ravel())


def test_large_scheme_modulates_but_rejects_search():
    scheme = ps.GSM(64, 64, 32, 32, 4)
    assert scheme.eta == 122
    assert ps.complexity(scheme).total == (8 * 1024 + 39) * 2**122
    bits = np.random.default_rng(0).integers(2, size=(3, 122))
    np.testing.assert_array_equal(scheme.demodulate(scheme.modulate(bits)), bits)
    for call, limit in [(ps.simulate, 62), (ps.union_bound, 20), (ps.mutual_information, 20)]:
        with pytest.raises(ValueError, match=f"limit of {limit}"):
            call(scheme, ps.Room(), 90)
    with pytest.raises(ValueError, match=r"limit of 2\*\*26"):
        _ = scheme.codebook


def test_modulate_supports_fields_wider_than_64_bits():
    scheme = ps.GSM(1, 200, 1, 100, 1)
    bits = np.random.default_rng(0).integers(2, size=scheme.eta)
    np.testing.assert_array_equal(scheme.demodulate(scheme.modulate(bits)), bits)


@pytest.mark.parametrize(
    "value", [*SCHEMES, ps.Room(ue=(1, 2, 3)), ps.Measured(np.eye(2))], ids=repr
)
def test_values_are_immutable_and_comparable(value):
    for duplicate in (pickle.loads(pickle.dumps(value)), dataclasses.replace(value)):
        assert (
            duplicate == value and hash(duplicate) == hash(value) and repr(duplicate) == repr(value)
        )
    assert value != ps.SM(8, 8, 8)
    with pytest.raises(AttributeError):
        setattr(value, dataclasses.fields(value)[0].name, 1)


def test_codebook_stores_read_only_copy():
    vectors = np.eye(2, dtype=complex)
    scheme = ps.Codebook(vectors)
    vectors[0, 0] = 5
    assert scheme.codebook[0, 0] == 1
    assert not scheme.codebook.flags.writeable and not scheme.vectors.flags.writeable
