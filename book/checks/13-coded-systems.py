EDIT = {"ps.QSM(n_wg=4, n_p=8, m=4)": "ps.SM(n_wg=1, n_p=4, m=4)", "n_r=4": "n_r=1"}

assert abs(curve.bits[-1] - scheme.eta) < 0.02
assert fmt.is_ahead(coded_snr + 15, uncoded_snr) and raw_point.ber[0] > 0.1
assert np.array_equal(max_log_llr < 0, scheme.bits(ps.detect(scheme, y, h)))
one_probability = 1 / (1 + np.exp(exact_llr.clip(-99, 99)))  # clipped against overflow
residuals = (bits - one_probability) * np.sign(exact_llr)
assert abs(residuals.mean()) < 5 * residuals.mean(axis=1).std() / np.sqrt(len(bits))
assert error_counts[-1] < error_counts[0] / 2

bitwise, joint = _solution_1.qsm_information
gray_bitwise, gray_joint = _solution_1.qam_information
assert joint - bitwise > 1 and gray_joint - gray_bitwise < 0.5
assert abs(joint - gray_joint) < 0.3
assert _solution_2.corner_bits + 0.5 < joint.value < _solution_2.center_bits - 0.5
