"""Multi-user links, against the reference values in several_users.csv."""

import csv

import numpy as np
import pytest

import pass_sm as ps
from pass_sm import plain

from ..helpers import DATA, assert_agrees, evaluate_cell

with (DATA / "several_users.csv").open() as file:
    ROWS = list(csv.DictReader(file))
ROOM_ROWS = [row for row in ROWS if row["receiver"] == "joint" and "follow" not in row["setting"]]
ROOM_SIZE = 20  # metres, in x and in y


def format_row_id(row):
    return " ".join(list(row.values())[:6])


def create_following_channel(scheme, user_index, spacing=1):
    """Return one user's channel, where each user's pinches are centred on that user's x."""
    user_count = len(scheme.parts)
    array_length = spacing * (scheme.n_p - 1)
    strip_width = ROOM_SIZE / user_count

    def draw(rng, n):
        ues = plain.random_ue(rng, n * user_count, (ROOM_SIZE, strip_width, 3))
        ues = ues.reshape(n, user_count, 3)
        ues[:, :, 1] += np.arange(user_count) * strip_width
        first_x = np.clip(ues[:, :, 0] - array_length / 2, 0, ROOM_SIZE - array_length)
        offsets = spacing * (np.arange(scheme.n_t) % scheme.n_p)
        pinches = np.tile(plain.pinch_grid(scheme.n_wg, scheme.n_p), (n, 1, 1))
        pinches[:, :, 0] = first_x.repeat(scheme.n_t // user_count, axis=1) + offsets
        return plain.fade(rng, *plain.moments(pinches, ues[:, user_index]))

    return ps.Drawn(draw)


def build_arguments(row):
    """Return the scheme, channel and errors of a reference row, as keyword arguments."""
    user_count = int(row["users"])
    user_index = int(row["user"])
    scheme = ps.Streams([evaluate_cell(row["scheme_of_each"])] * user_count)
    if row["setting"] == "own strip":
        y_range = ROOM_SIZE * user_index / user_count, ROOM_SIZE * (user_index + 1) / user_count
        channel = ps.Room(ue_area=((0, ROOM_SIZE), y_range))
    elif "follow" in row["setting"]:
        channel = create_following_channel(scheme, user_index)
    else:
        channel = ps.Room()
    return {"scheme": scheme, "channel": channel, "errors": f"stream_{user_index}"}


def create_single_user_detector(part, use_whitening):
    """Return a detector of the first of two users, which treats the second as noise."""

    def detect(y, h, n0):
        h_user, h_interferer = np.split(h / np.sqrt(2), 2, axis=2)
        covariance = n0 * np.eye(4) + h_interferer @ h_interferer.conj().mT / part.n_t
        whitener = np.linalg.inv(np.linalg.cholesky(covariance)) if use_whitening else np.eye(4)
        return ps.detect(part, np.matvec(whitener, y), whitener @ h_user) << part.eta

    return detect


@pytest.mark.parametrize("row", ROWS, ids=format_row_id)
def test_monte_carlo_matches_reference(row):
    arguments = build_arguments(row)
    snr_db = float(row["snr_db"])
    part = arguments["scheme"].parts[0]
    if row["receiver"] == "alone":  # in half of the room, with half of the energy
        arguments = {"scheme": part, "channel": ps.Room(d_y=ROOM_SIZE / 2)}
        snr_db -= 10 * np.log10(2)
    elif row["receiver"] != "joint":
        arguments["detector"] = create_single_user_detector(part, row["receiver"] == "whiten")
    curve = ps.simulate(snr_db=snr_db, method="monte-carlo", rel_error=0.04, **arguments)
    assert_agrees(curve, float(row["ber"]), float(row["stderr"]))


@pytest.mark.parametrize("row", ROOM_ROWS, ids=format_row_id)
def test_importance_sampling_bound_and_required_snr_match_reference(row):
    arguments = build_arguments(row)
    snr_db, ber, stderr = (float(row[name]) for name in ("snr_db", "ber", "stderr"))
    curve = ps.simulate(snr_db=snr_db, method="importance", rel_error=0.07, **arguments)
    assert_agrees(curve, ber, stderr)
    bound = ps.union_bound(snr_db=snr_db, rel_error=0.07, **arguments)
    assert bound.ber > ber - 4 * np.hypot(bound.stderr, stderr)
    required = ps.required_snr(ber=ber, **arguments)
    reference_stderr_db = 4.35 * stderr / ber  # the curves fall by more than a decade in 10 dB
    assert abs(required.value - snr_db) < 4 * np.hypot(required.stderr, reference_stderr_db)


@pytest.mark.parametrize(("errors", "mask"), [("stream_0", 0b1111_000), ("stream_1", 0b111)])
def test_stream_bound_matches_pair_sum_and_high_snr_simulation(errors, mask):
    scheme = ps.Streams([ps.QSM(2, 2, 4), ps.SM(1, 2, 4)])
    room = ps.Room(ue=(3, 4, 0.5))
    words = np.arange(2**scheme.eta)
    mean, variance = room.moments(scheme)
    delta = scheme.codebook[:, None] - scheme.codebook
    theta = (np.arange(20) + 0.5) * np.pi / 40
    c = 10**10.5 / 4 / np.sin(theta)[:, None, None, None] ** 2
    mu = delta @ mean.T
    scale = 1 / (1 + c * (abs(delta) ** 2 @ variance.T))
    pep = np.prod(scale * np.exp(-c * abs(mu) ** 2 * scale), axis=3).mean(axis=0) / 2
    bit_errors = plain.bit_errors(words[:, None] & mask, words & mask)
    expected = (bit_errors * pep).sum() / len(words) / mask.bit_count()
    assert expected < 1e-7
    assert ps.union_bound(scheme, room, 105, errors=errors).ber == pytest.approx(expected, 1e-9, 0)
    assert_agrees(ps.simulate(scheme, room, 105, errors=errors), expected, 0.01 * expected)
