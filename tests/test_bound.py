import itertools

import numpy as np
import pytest
from scipy import special

import pass_sm as ps
from pass_sm import plain
from pass_sm.plain import gaussian

from .helpers import assert_agrees, compute_mrc_bpsk_ber, load_references
from .links import ReferenceModel


@pytest.mark.parametrize(("scheme", "row"), list(load_references("bound_fixed_ue.csv")), ids=repr)
def test_fixed_ue_bound_matches_reference(scheme, row):
    bound = ps.union_bound(scheme, ps.Room(ue=(7, 12, 0.5)), float(row["snr_db"]))
    np.testing.assert_allclose(bound.ber, float(row["bound"]), rtol=1e-6)
    assert bound.stderr[0] == 0


@pytest.mark.parametrize("k_db", [-np.inf, 10, np.inf])
@pytest.mark.parametrize(
    "scheme", [ps.QSM(2, 2, 4), ps.GSM(3, 3, 2, 2, 4), ps.SM(1, 2, 8)], ids=repr
)
def test_bound_matches_matrix_form_of_paper(scheme, k_db):
    room = ps.Room(2, k_db, (3, 11, 1))
    n_gc = 5
    snr_db = 76
    mean, variance = room.moments(scheme)
    v_bar = mean.ravel("F")
    covariance = np.diag(variance.ravel("F"))
    total = 0
    for (i, x_i), (j, x_j) in itertools.permutations(enumerate(scheme.codebook), 2):
        a = np.kron(np.outer((x_i - x_j).conj(), x_i - x_j), np.eye(2))
        for m in range(1, n_gc + 1):
            c = 10 ** (snr_db / 10) / (4 * np.sin((2 * m - 1) * np.pi / (4 * n_gc)) ** 2)
            psi = np.eye(len(a)) + c * covariance @ a
            term = np.exp(-c * v_bar.conj() @ a @ np.linalg.inv(psi) @ v_bar) / np.linalg.det(psi)
            total += (i ^ j).bit_count() * term.real / (2 * n_gc)
    expected = total / (scheme.eta * 2**scheme.eta)
    np.testing.assert_allclose(ps.union_bound(scheme, room, snr_db, n_gc=n_gc).ber, expected, 1e-10)


@pytest.mark.parametrize("n_r", [1, 4, 16])
def test_bpsk_bound_matches_closed_form(n_r):
    bound = ps.union_bound(ps.SM(1, 1, 2), ps.Rayleigh(n_r), [40, 0, 10])
    np.testing.assert_allclose(bound.ber, compute_mrc_bpsk_ber([40, 0, 10], n_r), rtol=1e-9)


def test_measured_bound_is_sum_of_q_functions():
    scheme = ps.QSM(2, 2, 4)
    h = gaussian(np.random.default_rng(0), 7, 3, 4)
    received = h @ scheme.codebook.T
    words = np.arange(16)
    distance = np.linalg.norm(received[..., None] - received[:, :, None], axis=1)
    pep = special.erfc(distance * 10**0.5 / 2) / 2
    expected = np.mean(pep * plain.bit_errors(words[:, None], words)) * 16 / 4
    np.testing.assert_allclose(
        ps.union_bound(scheme, ps.Measured(h), 10, n_gc=200).ber, expected, 1e-8
    )


@pytest.mark.parametrize("scheme", [ps.QSM(2, 2, 16), ps.GSM(1, 3, 1, 2, 32)], ids=repr)
def test_random_ue_bound_is_mean_over_positions(scheme):
    room = ps.Room(2, 3)
    reference = ReferenceModel(scheme, room, np.random.default_rng(0), max_terms=2_020_000)
    assert len(reference.mean) == 1000  # UE positions
    expected = reference.estimate_bound(90)
    assert_agrees(ps.union_bound(scheme, room, 90), expected.value, expected.stderr)


def test_sampled_pairs_agree_with_all_pairs_at_thirteen_bits():
    scheme = ps.QSM(4, 16, 16)
    ue = (7, 12, 0.5)
    exact = ps.union_bound(scheme, ps.Room(ue=ue), 90)
    # Negligible blockage selects the sampled path for the same channel.
    assert_agrees(ps.union_bound(scheme, ps.Room(ue=ue, blockage=1e-12), 90), exact.ber)


def test_underflow_gives_upper_limit():
    bound = ps.union_bound(ps.SM(1, 1, 2), ps.Measured([[1]]), [10, 60])
    assert bound.upper_limit.tolist() == [False, True]
    assert 0 < bound.ber[1] < 1e-250
