EDIT = {"k_db=10": "k_db=0", "n_r=4": "n_r=2"}

assert plotted_values == values
assert fmt.is_ahead(required_snrs[0], required_snrs[-1])
assert bers[0] < bers[-1]
assert fmt.is_ahead(grid_snr + 1, wall_snr)

# The cells share a seed, so add their standard errors: that bounds any correlation.
room_curve = ps.simulate(scheme, wall_room, study_db, seed=1)
total_stderr = np.mean([point["stderr"] for point in points]) + room_curve.stderr[0]
assert not is_upper_limit.any()
assert abs(ber_map.mean() - room_curve.ber[0]) < 3 * total_stderr
assert ber_map[[0, -1]].mean() > 3 * ber_map[3:5].mean()

assert fmt.is_ahead(field_snrs["pinch"][0] + 6, field_snrs["pinch"][1])
assert not fmt.is_ahead(*field_snrs["symbol"])

assert (
    abs(measured_curve.ber[0] - model_curve.ber[0])
    < 0.15 * model_curve.ber[0] + 4 * model_curve.stderr[0]
)
assert "represent their channel" in str(caught_warnings[0].message)
# With two antennas the model falls by two decades in 10 dB. The set falls much faster.
with warnings.catch_warnings():
    warnings.simplefilter("ignore", ps.PrecisionWarning)
    measured_bound = ps.union_bound(sm, ps.Measured(matrices), 70).ber[0]
extrapolated_ber = model_curve.ber[-1] * 10 ** (-0.2 * (70 - model_curve.snr_db[-1]))
assert measured_bound < extrapolated_ber / 100

assert fmt.is_ahead(
    _solution_1.uncorrelated_snr + 4, min(_solution_1.tx_snr, _solution_1.rx_snr)
)
simulated = _solution_2.simulated
exact_ber = _solution_2.exact_ber
assert abs(simulated.ber[0] - exact_ber) <= 5 * simulated.stderr[0] + 1e-9 * exact_ber
