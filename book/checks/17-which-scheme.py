EDIT = {
    "max_rule_eta = 16": "max_rule_eta = 4",
    "eta = 8": "eta = 4",
    "d_x=20": "d_x=8",
    "pose_count = 8": "pose_count = 2",
}

for rule, inside, outside in zip(rules, inside_pairs, outside_pairs, strict=True):
    assert list(inside) == rule.list_cells(seed), rule
    for cell, pair in inside.items():
        assert rule.holds_for(*pair), (rule.format_statement(), format_pair(cell, pair))
    ((cell, pair),) = outside.items()
    assert not rule.holds_for(*pair), (rule.format_statement(), format_pair(cell, pair))

# Try it
base_cell = Cell(8, 10, 4, "nothing", "uncoded")
base_result, feedback_result, one_antenna_result = (
    run_contest(cell)
    for cell in (
        base_cell,
        base_cell._replace(knows="nearest"),
        base_cell._replace(n_r=1),
    )
)
assert base_result.entries[0].name == "GSM"
assert feedback_result["selection"] in feedback_result.winners
index_gain = base_result["one pinch"].snr_db - base_result["GSM"].snr_db
assert fmt.is_ahead(
    index_gain, base_result["GSM"].snr_db - feedback_result["selection"].snr_db
)
assert feedback_result["selection"].feedback_bits == 5
assert all(
    (entry.snr_db - one_antenna_result["one pinch"].snr_db).value > 10
    for entry in one_antenna_result.entries[1:]
)

# At high rates an index beats selection, and at K = 30 dB selection beats Alamouti's code.
high_rate_cell = Cell(12, 0, 4, "nearest", "uncoded")
high_rate_selection, high_rate_index = find_pairs(rules[0], [high_rate_cell])[
    high_rate_cell
]
assert high_rate_index.leads(high_rate_selection)
high_k_result = run_contest(Cell(8, 30, 1, "nearest", "uncoded"), rf_chains=2)
assert high_k_result["selection"].leads(high_k_result["Alamouti"])
assert all(entry.scheme.m == 4 for entry, _ in inside_pairs[-1].values())

assert uncoded_result["one pinch"].leads(uncoded_result["GSM"])
assert coded_result["GSM"].leads(coded_result["one pinch"])
assert best_index.leads(known_result["one pinch"])
assert fmt.is_ahead(*pilot_snrs[4][::-1])
gaps_db = [
    a - b for a, b in zip(placed_result["GSM"].by_pose, beam.by_pose, strict=True)
]
assert min(gaps_db) < -0.5 and max(gaps_db) > 0.5, "the winner must depend on the pose"
assert placed_result["2 streams"].leads(beam)
assert len(design_result.front) > 1
assert {"selection", "Alamouti"} <= set(design_result.baselines)

assert fmt.is_ahead(*_solution_1.snr_pairs[1e-2])
assert fmt.is_ahead(*_solution_1.snr_pairs[1e-7][::-1])
assert fmt.is_ahead(_solution_2.gsm_snr, _solution_2.selection_snr)
assert fmt.is_ahead(*_solution_3.snr_pairs[1][::-1])
assert fmt.is_ahead(*_solution_3.snr_pairs[0.1])
assert fmt.is_ahead(_solution_4.free_snr, _solution_4.result["QSM"].snr_db)
