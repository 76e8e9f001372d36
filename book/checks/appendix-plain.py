EDIT = {"n_r=4, k_db=10": "n_r=2, k_db=np.inf", "2, 8, 4": "4, 2, 4"}

listed_source = "\n".join(listings.values())
assert listings.keys() == sections.keys() and "Args:" not in listed_source
listed_names = {"__name__": "listing"}
exec(listed_source, listed_names)  # the listings are a complete program
assert {
    name for name in vars(plain) if not name.startswith("__")
} <= listed_names.keys()
listed_ber = listed_names["simulate"](codebook, draw_channels, snr_db[0], 100)
assert listed_ber == plain.simulate(codebook, draw_channels, snr_db[0], 100)
assert is_same_room and all(codebook_matches) and not any(mismatch_counts.values())
assert np.isclose(plain_bound, package_bound, rtol=1e-6, atol=0)
assert operation_counts[0] == operation_counts[1]
combined_stderr = np.hypot(stderr, package_curve.stderr[:-1])
assert (abs(ber - package_curve.ber[:-1]) < 5 * combined_stderr).all()
