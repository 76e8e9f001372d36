EDIT = {"n_r=4": "n_r=2", "n_wg=4, n_p=8, m=4": "n_wg=2, n_p=2, m=16"}

ml_snr, matched_snr, mmse_snr = (
    fmt.find_crossing(curve, 0.01) for curve in curves.values()
)
assert fmt.is_ahead(ml_snr + 2, matched_snr) and fmt.is_ahead(matched_snr + 2, mmse_snr)

distance = np.linalg.norm(y - qsm.codebook @ h.T, axis=1)
assert is_in_band[distance <= np.linalg.norm(y - h @ x)].all()
assert is_in_band.mean() < 0.3
for scheme, operations in pruned_operations.items():
    structured_count = ps.complexity(scheme, detector="ml").total
    assert operations.total.mean() < structured_count
    is_qsm = isinstance(scheme, ps.QSM)
    assert (operations.total.mean() < structured_count / 3) == is_qsm
    assert operations.total.mean() < ps.complexity(scheme).total
    _, *noisy_draws = simulate_reception(scheme, 200, 80)
    assert np.array_equal(
        ps.detect(scheme, *noisy_draws, "pruned"), ps.detect(scheme, *noisy_draws)
    )

# On the same draws no list has a lower BER than ML. An unlimited list is the pruned ML search.
ml_curve, *limited_curves = list_curves.values()
for curve in limited_curves:
    has_errors = ~ml_curve.upper_limit
    assert (curve.ber >= ml_curve.ber)[has_errors].all() and not curve.upper_limit.any()
assert limited_curves[0].ber[-1] > limited_curves[0].ber[-2] / 2
assert limited_curves[0].ber[-1] > 5 * limited_curves[-1].ber[-1]
assert np.array_equal(
    ps.detect(qsm, *high_snr_draws, "list"), ps.detect(qsm, *high_snr_draws)
)
assert np.array_equal(
    list_operations["no limit"], ps.count_operations(qsm, *high_snr_draws).total
)
assert list_operations["no limit"].mean() < 1.6 * list_operations["$L$ = 2"].mean()

assert _solution_1.matched_errors == 0 and _solution_1.mmse_errors > 250
assert _solution_2.low_snr_ratio > 1.1 and _solution_2.tail_ratio > 2
y_norms = np.linalg.norm(_solution_2.y, axis=1)
operations = _solution_2.operations[100]
assert np.median(y_norms[operations.argsort()[-50:]]) < np.median(y_norms)
