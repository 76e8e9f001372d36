EDIT = {"n_r=4, k_db=10": "n_r=1, k_db=0, d_x=8, d_y=6", "n_p=8": "n_p=2"}

assert np.allclose(h_formula, h, rtol=1e-9, atol=0) and cycles.min() > 100
pinch_distances = np.linalg.norm(pinch_positions - [x_grid[8], y_grid[24], 1], axis=1)
assert np.allclose(
    gains[24, 8], (room.wavelength / (4 * np.pi * pinch_distances)) ** 2, 0.01, 0
)
assert 17 < np.ptp(10 * np.log10(gains[0, 0])) < 21
crossing_error = fmt.find_crossing(curve, ber) + noise_dbm - required_dbm
assert abs(crossing_error.value) < 5 * crossing_error.stderr
assert abs(_solution_1.power_dbm - 1) < 0.1
assert abs(_solution_2.k_db.value - 10) < 5 * _solution_2.k_db.stderr
snr_increase_db = _solution_3.snr_28_ghz - _solution_3.snr_5_ghz
assert abs(snr_increase_db.value - 20 * np.log10(28 / 5)) < 5 * snr_increase_db.stderr
