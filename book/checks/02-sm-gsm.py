EDIT = {"n_r=4, k_db=10": "n_r=2, k_db=0"}

assert ps.SM(1, 4, 4).modulate([0, 1, 1, 0]).nonzero()[0].tolist() == [1]
assert np.allclose(noiseless, [-h[0], h[0], -h[1], h[1]])
assert detected == sent == ps.detect(two_pinches, [y], h[None])
k_change_symbol, k_change_index, n_r_change_symbol, n_r_change_index = (
    snrs[-1] - snrs[0] for snrs in required_snrs.values()
)
assert k_change_symbol < -3
assert k_change_index > 3
assert n_r_change_index < n_r_change_symbol - 10 < -10
assert sm.eta == gsm.eta == 8 and gsm.bit_fields["pinch"] == 6
assert (sm, gsm) == (paper.PANELS["a"]["SM"], paper.PANELS["a"]["GSM"])
assert abs((sm_snr - gsm_snr).value - 2.5) < 0.5 + 3 * (sm_snr - gsm_snr).stderr
assert 85e-9 < room.n_g * room.d_x / (room.wavelength * room.frequency) < 95e-9
assert _solution_1.n_p == 11
assert 3 < _solution_2.gsm_15_snr - _solution_2.sm_snr < 10 * np.log10(15)
assert np.diff(_solution_3.symbol_snrs)[0] > np.diff(_solution_3.index_snrs)[0] + 3
