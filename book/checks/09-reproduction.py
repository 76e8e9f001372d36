EDIT = {"n_r=4": "n_r=2", "0, 0.07": "0, 0.2"}

for claim in claims:
    if claim.topic in ("mapping", "complexity", "bound"):
        assert claim.verdict == "agrees"
    elif claim.topic == "gain":
        assert (claim.verdict == "differs") == ("QSM" in claim.statement)
verdicts = {claim.statement: claim.verdict for claim in claims}
assert verdicts["(c) 2D-GSM beats all the others"] == "agrees"
assert verdicts["(b) 2D-QSM beats all the others"] == "differs"
assert verdicts["(a) 2D-GSM beats GSM"] == "undecided"
assert all(curve.converged.all() for curve in results.curves.values())
(
    default_error,
    interference_free_error,
    one_metre_error,
    factor_of_two_error,
    fitted_error,
) = rms_errors.values()
assert fitted_error < 0.5
assert (
    factor_of_two_error
    < one_metre_error
    < 0.7 * default_error
    < interference_free_error
)
# No crossing is at an end of its grid, where `np.interp` would clamp it.
assert all(
    -0.9 < default_snrs[key] - interference_free_snrs[key] < 2.9 for key in default_snrs
)
assert all(float(floor) > 0.15 and float(cost) > 1 for _, floor, cost in rows)
assert qsm_snrs[0] < gsm_snrs[0] and fmt.is_ahead(gsm_snrs[-1], qsm_snrs[-1])
assert fmt.is_ahead(gsm_snrs[-1], gsm_snrs[0]) and qsm_snrs[-1] > qsm_snrs[0]
gsm_1d_required, *gsm_2d_required = _solution_1.required_snrs[3:]
assert all(fmt.is_ahead(gsm_1d_required, snr) for snr in gsm_2d_required)
for scheme in _solution_1.sm_schemes + _solution_1.gsm_schemes:
    assert ps.complexity(scheme) == ps.complexity(paper.PANELS["a"][scheme.name])
assert ps.complexity(_solution_2.alternative) == ps.complexity(
    paper.PANELS["b"]["2D-GSM"]
)
