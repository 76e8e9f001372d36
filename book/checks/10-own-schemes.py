EDIT = {
    "n_r=4": "n_r=2",
    "4, 8, 32": "2, 4, 16",
    "n_wg=4, n_p=8, a_wg=2": "n_wg=1, n_p=6, a_wg=1",
}

for ring_name in "PSK", "Two rings":
    assert all(
        fmt.is_ahead(required_snrs[ring_name], required_snrs[grid_name])
        for grid_name in ("QAM", "Cross")
    )
assert fmt.is_ahead(variant_snrs["Chosen"] + 1.5, variant_snrs["Dictionary"])
assert variants["Chosen"].eta == gsm.eta
assert operations["Chosen"] > operations["Dictionary"]
assert variable_size.eta == max(ps.GSM(1, 6, 1, a_p, 4).eta for a_p in range(1, 7)) + 1

for rival in gsm, ps.SM(2, 4, 16), ps.GSM(1, 6, 1, 3, 8):
    for n_r in 1, 4:
        rival_vectors = ps.Codebook(rival.codebook, rival.n_wg)
        table_2_count = ps.complexity(rival, n_r).total
        assert count_table_2_operations(rival_vectors, n_r) == table_2_count
assert ps.complexity(gsm_vectors).total > 2 * ps.complexity(gsm).total

assert figure.get_figwidth() == 3.5 and not pathlib.Path(output_directory).exists()
legend = ax.get_legend()
assert {text.get_text() for text in legend.get_texts()} == set(curves)
assert {text.get_size() for text in (*legend.get_texts(), ax.xaxis.label)} == {8}
assert "\\begin{table*}" in table.latex()  # the recipe replaces this text
assert table.latex().isascii()

assert fmt.is_ahead(_solution_1.cross_snr, _solution_1.psk_snr)
assert np.isclose(*_solution_2.bounds, rtol=1e-9, atol=0)
assert _solution_2.operations[0] < _solution_2.operations[1]
