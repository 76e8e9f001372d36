EDIT = {"n_r=4": "n_r=2", "n_wg=1, n_p=2": "n_wg=2, n_p=1"}

area_at_75_db, area_at_85_db = ((ber > 0.01).mean() for ber in ber_maps.values())
assert ber_maps[85].max() > 0.4 and 0 < area_at_85_db < min(0.05, area_at_75_db / 3)
assert abs(estimate.value / exact - 1) < 0.25 and 3e-10 < exact < 3e-9
assert abs(decades.value - 1.5) < 0.05 + 4 * decades.stderr
assert rician_curve.ber[-1] < los_curve.ber[-1] / 10
assert los_curve.tempered[-1]
assert room_point.tempered[0]
monte_carlo = ps.simulate(scheme, los_room, 80, 1, 0.1, method="monte-carlo")
importance = ps.simulate(scheme, los_room, 80, 2, 0.1, method="importance")
difference = monte_carlo.ber[0] - importance.ber[0]
assert abs(difference) < 5 * np.hypot(monte_carlo.stderr[0], importance.stderr[0])
stderr = np.hypot(strip_contribution.stderr, room_point.stderr[0])
assert strip_contribution.value < room_point.ber[0] + 4 * stderr
