EDIT = {
    "n_r=4": "n_r=2",
    "ps.GSM(n_wg=4, n_p=4, a_wg=2, a_p=2, m=4)": "ps.SM(n_wg=2, n_p=2, m=4)",
}

assert 1 < grid_snr - best_snr < 3.5
clusters = values.reshape(5, 5)
assert np.ptp(clusters, axis=1).max() > 1.5 and clusters.min() < clusters[0].min() - 1

_, sliding_gain, selection_gain, combined_gain = (
    fixed_snr - snr for snr in strategy_snrs.values()
)
assert 1.5 < sliding_gain < 3 and 1.5 < selection_gain < 3 and 11 < combined_gain < 13
for strategy, snr in strategy_snrs.items():
    distance_ratio = fixed_squared_distance / max_squared_distances[strategy]
    assert 0 <= 10 * np.log10(distance_ratio) - (fixed_snr - snr).value < 1.6
assert fmt.is_ahead(gsm_snr + 3, single_pinch_snr)
assert fmt.is_ahead(nearest_snr + 6, gsm_snr)

assert fmt.is_ahead(placed_snr + 4, unplaced_snr)
assert fmt.is_ahead(placed_snr + 2, rotated_snr)
placed_penalty, robust_penalty, beam_penalty = (
    np.median(penalty_db, axis=1) for penalty_db in penalties_db.values()
)
assert abs(placed_penalty[0]) < 0.5
assert 2 < placed_penalty[-1] < unplaced_snr - placed_snr
assert robust_penalty[3] < placed_penalty[3]
assert abs(beam_penalty).max() < 0.6
beam_scheme, beam_room = links["Beam"]
line_of_sight, _ = beam_room.moments(beam_scheme)  # (15.3) holds for the row
coherent_power = np.sum(abs(line_of_sight.sum(axis=1)) ** 2)
assert coherent_power > 0.97 * 4 * np.sum(abs(line_of_sight) ** 2)

saving = _solution_1.snrs[0] - _solution_1.snrs[1]
assert abs(saving.value - _solution_1.predicted_db) < 4 * saving.stderr
assert 5 < _solution_2.pinch_x < 6.5
