EDIT = {"n_r=4": "n_r=2"}


def is_close(estimate, expected, tolerance):
    return abs(estimate.value - expected) < tolerance + 3 * estimate.stderr


qsm_costs, gsm_costs, sm_costs = (
    {name: snrs[name] - snrs["Ideal"] for name in rooms} for snrs in required_snrs
)
assert all(
    is_close(costs["Loss"], 0.8, 0.1) for costs in (qsm_costs, gsm_costs, sm_costs)
)
assert all(fmt.is_ahead(snrs["Ideal"], snrs["Loss"]) for snrs in required_snrs)
assert gsm_costs["Blockage"] < min(qsm_costs["Blockage"], sm_costs["Blockage"])
assert is_close(qsm_costs["Pilots"], 3, 0.5)
assert is_close(gsm_costs["Pilots"], 3, 0.5)
assert sm_costs["Pilots"] < 3
assert not fmt.is_known(qsm_costs["Stale"]) and not fmt.is_known(gsm_costs["Stale"])
assert fmt.is_known(sm_costs["Stale"])
assert curves["Stale"].ber[-1] > curves["Stale"].ber[-4] / 2

for name in estimated_rooms:
    curve, bound = estimated_curves[name], estimated_curves[f"{name}, bound"]
    margin = 4 * np.hypot(curve.stderr, bound.stderr)
    assert (curve.ber < bound.ber + margin).all()
    assert abs(curve.ber - bound.ber)[-1] < margin[-1]
assert (
    estimated_curves["Pilots"].ber[-1] < paper_ber < estimated_curves["Stale"].ber[-1]
)

for known_lead, lead in zip(pilot_leads[np.inf][:2], pilot_leads[32], strict=False):
    assert is_close(known_lead - lead, 3, 0.3) and lead < known_lead / 2
assert all(lead.value + 3 * lead.stderr < 0 for lead in pilot_leads[4])

# With no slip the channel equals the room. Its error is 1 to 1.5 times (12.9).
h, h_estimate = create_slipped_channel(schemes[0], 0.001).sample(schemes[0], 2000)
relative_error = np.mean(abs(h - h_estimate) ** 2) / np.mean(abs(h) ** 2)
assert 1 < relative_error / radians_per_mm**2 < 1.5
room_point, zero_slip_point = (
    ps.simulate(schemes[0], channel, 74, seed=k, rel_error=0.05)
    for k, channel in enumerate([basic_room, create_slipped_channel(schemes[0], 0)])
)
stderr = np.hypot(room_point.stderr, zero_slip_point.stderr)
assert abs(room_point.ber - zero_slip_point.ber) < 4 * stderr
assert not floors[1].upper_limit[0] and floors[1].ber < floors[2].ber < floors[4].ber

assert is_close(_solution_1.noisy_snr - _solution_1.ideal_snr, 1, 0.2)
for (room_floor, rayleigh_floor), is_drop_expected in (
    (_solution_2.qsm_floors, True),
    (_solution_2.sm_floors, False),
):
    assert (room_floor.ber[0] > 2 * rayleigh_floor.ber[0]) == is_drop_expected

qsm_snrs, gsm_snrs, sm_snrs = radiation_snrs
for snr, expected_db in zip(gsm_snrs, (92.1, 94.6, 94.9, 100.7), strict=True):
    assert is_close(snr, expected_db, 0.15)
for equal_snr, *coupled_snrs in qsm_snrs, sm_snrs:
    for coupling, snr in zip(couplings, coupled_snrs, strict=True):
        assert is_close(snr - equal_snr, -10 * np.log10(coupling), 0.1)
assert fmt.is_ahead(gsm_snrs[0], qsm_snrs[0])
assert all(fmt.is_ahead(qsm_snrs[0], snr) for snr in gsm_snrs[1:])
for scheme in schemes[0], schemes[2]:
    assert np.allclose(create_proportional_scheme(scheme, 1).codebook, scheme.codebook)
starved_gsm = create_proportional_scheme(schemes[1], 0.8)
assert np.isclose(starved_gsm.mean_energy, 1 - 0.2**3)
assert round(2 * abs(starved_gsm.codebook[0, 2]) ** 2, 2) == 0.03

efficiencies = _solution_3.efficiencies
assert set(_solution_3.best_counts) <= {2, 4}
assert efficiencies[1] < efficiencies[2]
assert efficiencies[4] > efficiencies[8] > efficiencies[16] > efficiencies[32]
