EDIT = {"n_r=4": "n_r=1"}

assert np.allclose(x[[1, 7]] * np.sqrt(2), [-1, -1j]) and np.count_nonzero(x) == 2
for scheme in base_scheme, larger_schemes[2]:
    squared_distances = np.sum(
        abs(scheme.codebook[:, None] - scheme.codebook) ** 2, axis=2
    )
    assert np.isclose(
        squared_distances[squared_distances > 0].min(), 3 / (scheme.m - 1)
    )
assert [scheme.eta for scheme in schemes.values()] == [7, 9, 9, 9]
assert fmt.is_ahead(waveguide_snr, pinch_snr) and fmt.is_ahead(pinch_snr, qam_snr)
assert (qam_snr - base_snr).value < 7
assert _solution_1.best_n_wg == 2
pair_curve, *other_curves = _solution_2.field_curves.values()
assert all(pair_curve.ber + 2 * pair_curve.stderr < curve.ber for curve in other_curves)
