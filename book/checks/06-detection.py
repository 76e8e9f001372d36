EDIT = {"n_r=4": "n_r=1", "n_p=8": "n_p=2"}

assert ml_curve.ber[-1] < 1e-6 and decoupled_curve.ber[-1] > 0.15 and cosine.std() > 0.2
small_qsm = ps.QSM(2, 1, 4)
gains = np.array([[h_0, h_1]])
assert error_count == 2
for detector, expected_errors in ("decoupled", error_count), ("ml", 0):
    detected = ps.detect(small_qsm, small_qsm.codebook @ gains.T, gains, detector)
    assert np.sum(detected != np.arange(4)) == expected_errors
# The text under the table holds with any number of antennas.
for panel in "bc":
    for n_r in 1, 4, 64:
        sm_counts, gsm_counts, qsm_counts = (
            [
                ps.complexity(scheme, n_r, detector).total
                for detector in detectors.values()
            ]
            for scheme in paper.PANELS[panel].values()
        )
        assert qsm_counts[0] < qsm_counts[2] < qsm_counts[1]
        assert sm_counts[1] / sm_counts[2] > max(
            counts[1] / counts[2] for counts in (gsm_counts, qsm_counts)
        )
        assert n_r != 4 or all(
            counts[1] > 3 * counts[2] for counts in (sm_counts, gsm_counts, qsm_counts)
        )
assert _solution_1.error_count == 0
_, floor_8, floor_16, room_floor = (floor.ber[0] for floor in _solution_2.floors)
assert floor_16 < 0.005 < floor_8 and room_floor > 5 * floor_16
