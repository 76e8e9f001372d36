EDIT = {"n_r=4": "n_r=1", "n_p=8, m=4": "n_p=2, m=16"}

assert np.allclose(x[[2, 14]] * np.sqrt(2), [1, -1j]) and np.count_nonzero(x) == 2
on_one_waveguide = example.codebook[:, :8] + example.codebook[:, 8:]
has_one_value = [
    len(set(codeword[codeword != 0])) == 1 for codeword in on_one_waveguide
]
assert np.mean(has_one_value) == 1 / 8
assert sm.eta == qsm.eta and np.allclose(min_squared_distances, [0.4, 1])
assert fmt.is_ahead(qsm_snr, sm_snr)
assert all(
    bit_count == np.log2(n) - 2 for n, bit_count in _solution_1.extra_bits.items()
)
assert all(
    0 < difference_db < 2.5
    for difference_db in _solution_2.energy_drops_db - _solution_2.snr_rises
)
