EDIT = {"n_r=4": "n_r=1", "ps.QSM(n_wg=4, n_p=8, m=4)": "ps.GSM(2, 4, 1, 2, 16)"}

exact_bound = ps.union_bound(two_pinches, example_room, example_db, n_gc=200).ber[0]
assert np.isclose(manual_bound, exact_bound) and simulated.ber[0] < manual_bound
assert abs(formula_pep - sampled_pep.value) < 5 * sampled_pep.stderr
total_bound = ps.union_bound(scheme, fixed_room, fixed_db).ber[0]
assert np.isclose(bound_by_pinch_errors.sum(), total_bound, rtol=1e-6, atol=0)
ratio = bound.ber / curve.ber
ratio_stderr = ratio * np.hypot(bound.stderr / bound.ber, curve.stderr / curve.ber)
assert ratio[0] > 2 and (ratio > 1 - 5 * ratio_stderr).all()
assert (ratio < 1.2 + 5 * ratio_stderr)[curve.ber < 1e-4].all()
assert bound_by_pinch_errors[1] > 0.6 * bound_by_pinch_errors.sum()
assert len(worst_pairs) == 3 and (np.diff(worst_pairs) == 1).all()
assert np.linalg.norm(pinch_positions[worst_pairs] - ue[:2], axis=2).min() > 8
directions = pinch_positions[worst_pairs[-1]] - ue[:2]  # the pair at the top
assert (directions @ [np.cos(0.5), np.sin(0.5)] > 0.95 * np.hypot(*directions.T)).all()
for n_r, sign in (1, -1), (4, 1):
    low_k_snr, high_k_snr = (
        ps.required_snr(ps.SM(1, 4, 4), ps.Room(n_r, k_db=k)) for k in (-10, 15)
    )
    assert sign * (high_k_snr - low_k_snr).value > 1
assert abs(_solution_1.ratios[0] - 1) < 0.2 and _solution_1.ratios[1] > 5
slopes = _solution_2.slope_1, _solution_2.slope_2, _solution_2.slope_4
assert np.allclose(slopes, [1, 2, 4], atol=0.02)
assert _solution_3.relative_errors[1] < -0.5
assert abs(_solution_3.relative_errors[3]) < 0.02
