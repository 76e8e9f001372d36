EDIT = {"n_r=4": "n_r=2", "n_p=8": "n_p=4"}

assert 1.5 < point.stderr[0] / bitwise_stderr < 2.4 and 5e-4 < ber < 2e-3
symbols_at_1e_9 = point.symbols[0] * (point.stderr[0] / ber / 0.05) ** 2 * ber / 1e-9
assert 5e10 < symbols_at_1e_9 < 3e11
assert abs(tail.value - special.ndtr(-a)) < 4 * tail.stderr < 0.004 * tail.value
assert monte_carlo.upper_limit[-1] and not importance.upper_limit.any()
relative_stderr = importance.stderr / importance.ber
assert importance.ber[-1] < 1e-13
assert relative_stderr[-1] < 1.5 * relative_stderr[5] < 0.1
assert monte_carlo.stderr[0] < importance.stderr[0]
assert probabilities[0] ** draw_count > 0.5
assert probabilities @ case_bounds > 1000 * case_bounds[0]
difference = _solution_1.monte_carlo.ber - _solution_1.importance.ber
stderr = np.hypot(_solution_1.monte_carlo.stderr, _solution_1.importance.stderr)
assert abs(difference) < 4.5 * stderr
assert _solution_2.covered_count > 95 - 5 * 2.2
unblocked = _solution_3.unblocked
blocked = _solution_3.blocked
bound = ps.union_bound(blocked.scheme, blocked.channel, 100).ber
assert 5 * unblocked.ber < bound / 3 < blocked.ber < bound + 5 * blocked.stderr
