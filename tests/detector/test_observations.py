import numpy as np
import pytest

import pass_sm as ps
from pass_sm.detector.observations import Observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SM = ps.SM(1, 4, 4)
SENT = np.arange(16)


def draw_column_vectors(n_r):
    """Return noiseless column vectors y (16, n_r, 1) for the words 0 to 15, and their h."""
    h = ps.Rayleigh(n_r).sample(SM, 16)
    return h @ SM.codebook[..., None], h


def test_detect_and_llr_accept_column_vectors():
    y, h = draw_column_vectors(2)
    np.testing.assert_array_equal(ps.detect(SM, y, h), SENT)
    np.testing.assert_array_equal(ps.llr(SM, y, h, 0.1), ps.llr(SM, y[..., 0], h, 0.1))
    assert ps.detect(SM, y[5], h[5]) == 5


def test_detect_rejects_ambiguous_y():
    y, h = draw_column_vectors(1)
    with pytest.raises(ValueError, match=r"is ambiguous.*\(16,\).*\(16, 16\)"):
        ps.detect(SM, y, h)
    np.testing.assert_array_equal(ps.detect(SM, y[..., 0], h), SENT)
    np.testing.assert_array_equal(ps.detect(SM, y, h[None]).diagonal(), SENT)


@pytest.mark.parametrize("shape", [(16,), (16, 1), (1, 16), (16, 1, 1)])
def test_broadcast_values_drops_singleton_axes(shape):
    y, h = draw_column_vectors(2)
    for vectors in (y, y[..., 0]):
        n0 = Observations(SM, vectors, h).broadcast_values("n0", SENT.reshape(shape))
        np.testing.assert_array_equal(n0, SENT)


def test_broadcast_values_follows_leading_axes():
    y, h = draw_column_vectors(2)
    observations = Observations(SM, y.reshape(4, 4, 2, 1), h.reshape(4, 4, 2, 4))
    for shape, expected in [((4, 1), SENT // 4), ((4, 1, 1), SENT % 4), ((4, 1, 1, 1), SENT // 4)]:
        np.testing.assert_array_equal(
            observations.broadcast_values("n0", SENT[:4].reshape(shape)), expected
        )
    prior = np.arange(64).reshape(4, 4, 4, 1)
    np.testing.assert_array_equal(
        observations.broadcast_values("prior", prior, 4), prior.reshape(16, 4)
    )
    with pytest.raises(ValueError, match=r"prior must have shape \(4, 4, 4\), got \(3,\)"):
        observations.broadcast_values("prior", np.ones(3), 4)


def test_llr_accepts_numpy_boolean():
    y, h = draw_column_vectors(2)
    llrs = [ps.llr(SM, y, h, 1, prior=np.ones(SM.eta), extrinsic=flag) for flag in (np.True_, True)]
    np.testing.assert_array_equal(*llrs)
