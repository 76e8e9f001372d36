EDIT = {"n_r=4": "n_r=2", "a_wg=2, a_p=3": "a_wg=4, a_p=1"}

assert np.flatnonzero(x).tolist() == [1, 2, 9, 10]
assert np.allclose(x[x != 0], (-1 - 1j) / np.sqrt(8))
assert rows[1] == ["4 × 4", 4, 5, 4] and np.argmax(rows[-1][1:]) == 2
assert [scheme.eta for scheme in schemes] == [7, 9, 9]
assert fmt.is_ahead(gsm_snr, qam_snr)
assert gsm_snr - base_snr < 10 * np.log10(3) / 2
assert _solution_1.active_fraction[0] == 21 / 32 and _solution_2.extra_bits == 5
assert [ps.GSM(4, 8, 1, a_p, 1).eta - 2 for a_p in (1, 2, 3, 4)] == [3, 4, 5, 6]
assert [ps.GSM(4, 8, a_wg, 1, 1).eta - 3 for a_wg in (1, 2, 3, 4)] == [2, 2, 2, 0]
