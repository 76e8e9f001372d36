EDIT = {"n_r=4": "n_r=2", "eta = 8": "eta = 5"}

assert {curve.scheme.eta for curve in curves.values()} == {eta}
assert best_index.name == "GSM"
assert best_index.leads(one_pinch)
assert selection.leads(best_index)
for entry in entries:  # the plotted curves agree with the text
    difference = fmt.find_crossing(curves[entry.name], ber) - entry.snr_db
    assert abs(difference.value) < 4 * difference.stderr, entry
