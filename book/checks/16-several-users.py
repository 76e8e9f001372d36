EDIT = {"n_r=4": "n_r=1", "ps.QSM(n_wg=2, n_p=4, m=4)": "ps.SM(n_wg=1, n_p=2, m=4)"}

unwhitened_ber = curves["Ignore"].ber
whitened_ber = curves["Whiten"].ber
assert unwhitened_ber[-1] > unwhitened_ber[-4] / 2
assert whitened_ber[-1] > whitened_ber[-4] / 2
assert rank >= 4
assert unwhitened_ber[-1] > 1.5 * whitened_ber[-1] > 100 * curves["Joint"].ber[-1]
assert fmt.is_ahead(single_user_snr, joint_snr) and joint_snr - single_user_snr < 3.5
assert operations[1] > 50 * operations[0]
for larger_scheme in ps.QSM(4, 4, 4), ps.QSM(2, 4, 8):
    joint_count = ps.complexity(ps.Streams([larger_scheme] * 2), 4, "ml").total
    cost_ratio = joint_count / ps.complexity(larger_scheme, 4, "ml").total
    assert 1.8 < cost_ratio / (operations[1] / operations[0]) < 2.2

qsm_snr, gsm_snr, one_stream_snr, shared_qsm_snr, overhead_snr = required_snrs.values()
assert {scheme.eta for _, scheme in required_snrs} == {12}
assert one_stream_snr - shared_qsm_snr > 3 * (shared_qsm_snr - qsm_snr).value
assert fmt.is_ahead(qsm_snr, shared_qsm_snr)
assert fmt.is_ahead(overhead_snr, shared_qsm_snr)
assert together_snr is gsm_snr
assert time_sharing_snr is overhead_snr
assert fmt.is_ahead(together_snr, time_sharing_snr)

assert _solution_1.residual_fraction["QAM"] > 0.5
assert _solution_1.residual_fraction["QSM"] < 1e-9
assert not fmt.is_ahead(_solution_2.together_snr, _solution_2.time_sharing_snr)
