from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.stats

import pass_sm as ps
from pass_sm import cli, plots
from pass_sm.cli.arguments import parse_snr

BER = "ber qsm --n-wg 2 --n-p 2 --m 4"
DESIGN = "design --eta 3 --max-n-wg 1 --max-n-p 2 --ber 1e-2 --rel-error 30%"


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_ber_prints_plots_and_saves(tmp_path, capsys):
    flags = "--snr 70:10:90 --k-db -inf --seed 4 --bound --plot p/c.png --save c.json --save c.mat"
    assert cli.main(f"{BER} {flags}".split()) == 0
    expected = ps.simulate(ps.QSM(2, 2, 4), ps.Room(k_db=-np.inf), [70, 80, 90], seed=4)
    assert ps.load("c.json") == expected
    output = capsys.readouterr().out
    assert str(expected) in output and "union-bound" in output
    assert (tmp_path / "p/c.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "c.mat").read_bytes().startswith(b"MATLAB")


def test_ber_accepts_negative_snrs_and_matrix_file():
    h = np.arange(8.0).reshape(1, 2, 4) + 1j
    np.save("h.npy", h)
    cli.main(f"{BER} --snr -10:5:0 -2.5 --matrices h.npy --save c.json".split())
    assert ps.load("c.json") == ps.simulate(ps.QSM(2, 2, 4), ps.Measured(h), [-10, -5, 0, -2.5])


def test_design_prints_and_saves(capsys):
    flags = "--eta 4 --max-n-wg 2 --max-n-p 2 --channel rayleigh --save d.csv --plot d.svg"
    cli.main(f"design {flags}".split())
    expected = ps.design(4, 2, 2, channel=ps.Rayleigh())
    assert capsys.readouterr().out.strip() == str(expected)
    assert pd.read_csv("d.csv").scheme.tolist() == [repr(c.scheme) for c in expected.candidates]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("9:-4:0", [9, 5, 1]),
        ("1 : 3", [1, 2, 3]),
        ("3,1", [3, 1]),
    ],
)
def test_parse_snr_expands_matlab_ranges(text, expected):
    assert parse_snr(text) == expected


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("ber sm --n-wg 1 --n-p 4 --m 6 --snr 80", "error: --m must be a power of two"),
        ("ber sm --n-wg 1 --n-p 4 --m four --snr 80", "--m"),
        ("ber gsm --n-wg 64 --n-p 64 --a-wg 32 --a-p 32 --m 4 --snr 80", "limit of 62"),
        (f"{BER} --snr nan", "--snr"),
        (f"{BER} --snr 70:0:80", "start:step:stop"),
        (f"{BER} --snr 80:70", "start:step:stop"),
        (f"{BER} --snr 0:1e-9:100", "1000 points"),
        (f"{BER} --snr 80 --ue 30 1 0", "--ue must be"),
        (f"{BER} --snr 80 --a-p 2", "--a-p 2 needs"),
        (f"{BER} --snr 80 --channel rayleigh --k-db 3", "--k-db 3.0 needs"),
        (f"{BER} --snr 80 --save c.txt", "--save must end"),
        (f"{BER} --snr 80 --matrices missing.npy", "--matrices missing.npy: No such"),
        ("design --eta 30 --max-n-wg 2 --max-n-p 2", "--eta must be"),
        ("reproduce existing_file", "OUT must be a writable directory"),
        ("reproduce out --rel-error 2", "--rel-error must be below 1, as in 0.05 or 5%"),
        (f"{BER} --snr 70:100:2", "write 70:2:100"),
        (f"{BER} --snr -20:0:5", "write -20:5:0"),
        (f"{BER} --power-dbm 500", "--power-dbm must lie"),
        (f"{BER} --snr 80 --noise-dbm -80", "--noise-dbm -80.0 needs"),
        (f"{BER} --snr 80 --seed 1.5", "--seed must be an integer"),
        (f"{BER} --snr 80 --k-db 2,5", "decimal point"),
        (f"{BER} --snr 80 --ue 5,5", "--ue must be x, y and azimuth"),
        (f"{BER} --snr 80 --d-z 0.5", "--ue-height must be below --d-z 0.5"),
        (f"{BER} --snr 80 --pinch-spacing 30", "--pinch-spacing must be at most 20 m to fit"),
        (f"{BER} --snr 80 --pinches 1,1,3", "--pinches must have shape (4, 3)"),
        (f"{BER} --snr 80 --list-size 3", "--list-size 3 needs --detector list"),
        (f"{BER} --snr 80 --channel awgn --n-r 2", "--n-r must equal the 4"),
        (f"{BER} --snr 80 --axes rx,tx", "needs --matrices"),
        (f"{BER} --snr 80 --ue 5 5 90", "write 90deg"),
        (f"{BER} --snr -10:10:2 --channel rayleigh", "write -10:2:10"),
        (f"{BER} --snr 0:30:5 --channel rayleigh", "gives one point"),
        (f"{BER} --snr 70 --k-db 0 --K 5", "--k-db takes one value"),
        ("ber 1D-SM --n-wg 2 --n-p 4 --m 4 --snr 80", "makes this 2D-SM, not 1D-SM"),
        (f"{BER} --snr 80 --bound --save c.json --save c-bound.json", "would both write"),
        ("ber gsm --n-wg 1 --n-p 4 --a-p 5 --m 4 --snr 80", "--a-p must be at most --n-p 4"),
        ("ber sm --n-wg 1 --n-p 4 --m 4 --snr 80 --detector list", "SM(n_wg=1, n_p=4, m=4)"),
        (f"{BER} --snr 80 --follow --pinches 1,1,3", "--follow moves"),
        (f"{BER} --snr 80 --min-ber 2", "--min-ber must be"),
        (f"{DESIGN} --constellations apsk", "--constellations must be"),
        (f"{DESIGN} --baselines --channel rayleigh", "--baselines needs --channel room"),
        (f"{BER} --snr 80 --tx-correlation 0.5", "needs --channel rician"),
        (f"{BER} --snr 8 --channel rician --d-x 5", "needs --channel room"),
        (f"{BER} --snr 8 --channel rician --rx-correlation 2", "--rx-correlation must be from -1"),
        (f"{BER} --snr 8 --channel rician --rx-correlation 0,5", "with a decimal point"),
        (f"{BER} --snr 8 --channel rician --mean h.npy", "--mean h.npy: No such"),
        (f"{BER} --snr 80 --ue-area 0:20", "--ue-area must be x from:to"),
        (f"{BER} --snr 80 --ue-area 0:30 0:5", "--ue-area must lie inside"),
        (f"{BER} --snr 80 --pilot-energy 0", "--pilot-energy must be"),
        (f"{BER} --snr 80 --errors pinch", "--errors must be 'bits', 'words', or one or more of"),
        ("ber 2d-sm --n-p 4 --m 4 --snr 80", "--n-wg is required"),
    ],
)
def test_main_reports_bad_input_in_one_line_and_exits_2(command, message, capsys, tmp_path):
    (tmp_path / "existing_file").touch()
    with pytest.raises(SystemExit) as exit_info:
        cli.main(command.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert exit_info.value.code == 2 and message in line


def run_and_load(command):
    """Run a short simulation, and return the curve that it saves."""
    assert cli.main(f"{command} --max-symbols 1e3 --method monte-carlo --save c.json".split()) == 0
    return ps.load("c.json")


@pytest.mark.parametrize(
    "command",
    [
        "ber 2D-QSM --N_wg 4 --N_p 2 --M 8 --constellation PSK --SNR 70 --snr 80 --K -3dB "
        "--ue 5,5,-90deg --rel-error 5% --f_c 28GHz --D_x 10",
        "BER QSM –n-wg 4.0 --Np=2e0 --m 8.0 --constellation Psk --snr [70,80] --k-db −3 "
        "--ue (5, 5, −90°) --frequency 28e9 --d-x 10 --seed 0.0",
        "ber --ue 5 5 -pi/2 qsm --n-wg 4 --n-p 2 --m 8 --constellation psk "
        "--power-dbm −20:10:−10 --k-db=−3 --frequency 28e9 --d-x 10",
    ],
)
def test_main_accepts_alternative_spellings(command):
    curve = run_and_load(command)
    assert curve.scheme == ps.QSM(4, 2, 8, constellation="psk")
    assert curve.channel == ps.Room(k_db=-3, ue=(5, 5, -np.pi / 2), frequency=28e9, d_x=10)
    assert curve.snr_db.tolist() == [70, 80] and curve.settings["rel_error"] == 0.05


def test_ber_has_flag_for_every_room_parameter():
    flags = {action.dest for action in cli._build_parsers()[1]["ber"]._actions}
    assert set(ps.Room()._get_arguments()) <= flags


def test_pinches_accepts_coordinates_or_file():
    pinches = [[1.0, 2, 3], [4, 5, 2.5]]
    np.save("p.npy", pinches)
    Path("p.csv").write_text("x;y;z\n1;2;3\n4;5;2,5\n")
    np.savez("p.npz", H=np.eye(2) * 1j, P=pinches)
    for argument in ("1,2,3 4,5,2.5", "p.npy", "p.csv", "p.npz:P"):
        curve = run_and_load(f"ber 1D-SM --n-p 2 --m 2 --snr 70 --pinches {argument}")
        assert curve.channel == ps.Room(pinches=pinches)


@pytest.mark.parametrize("flags", ["--snr 0:10:30", "--power-dbm -70 --bound"])
def test_path_loss_warning_is_one_line_and_names_flags(flags, capsys):
    run_and_load(f"{BER} {flags} --rel-error none")
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"pass-sm: warning: {flags.split()[0]} ") and "path loss of 6" in line
    assert "--received-snr" in line and "range(" not in line


def test_path_loss_warning_skips_received_snr(capsys):
    run_and_load(f"{BER} --received-snr -20 --rel-error none")
    assert "warning" not in capsys.readouterr().err


def run_failing(command, capsys):
    """Run a command that must exit with 2, and return its error."""
    capsys.readouterr()
    with pytest.raises(SystemExit, match="2"):
        cli.main(command.split())
    return capsys.readouterr().err


@pytest.mark.parametrize(
    "input_flags",
    [
        "--matrices site.mat",
        "--pinches site.mat:P",
        "--channel rician --mean ~/site.mat:H",
        "--channel rician --tx-correlation ./site.mat:R",
        "--channel rician --rx-correlation link.mat",
    ],
)
@pytest.mark.parametrize("output", ["site.mat", "new/../site.mat", "link.mat", "hard.mat"])
def test_save_rejects_input_file(input_flags, output, capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("site.mat").write_text("measurements")
    Path("link.mat").symlink_to("site.mat")
    Path("hard.mat").hardlink_to("site.mat")
    assert "would overwrite" in run_failing(f"{BER} --snr 0 {input_flags} --save {output}", capsys)
    assert Path("site.mat").read_text() == "measurements"


def test_design_rejects_input_file_as_output(capsys):
    Path("h.csv").write_text("1i,2")
    assert "would overwrite" in run_failing(f"{DESIGN} --matrices h.csv --save h.csv", capsys)


@pytest.mark.parametrize("suffix", ["json", "csv", "mat"])
def test_bound_replaces_only_unedited_output(suffix, capsys):
    command = f"{BER} --snr 0 --channel rayleigh --bound --save c.{suffix}"
    bound_file = Path(f"c-bound.{suffix}")
    bound_file.write_text("notes")
    assert bound_file.name in run_failing(command, capsys)
    assert bound_file.read_text() == "notes" and not Path(f"c.{suffix}").exists()
    bound_file.unlink()
    for seed in 0, 1:
        assert cli.main(f"{command} --seed {seed}".split()) == 0
    bound_file.write_bytes(bound_file.read_bytes() + b"\n")
    assert "refusing to replace" in run_failing(command, capsys)


def test_reproduce_rejects_foreign_files(capsys):
    for name in "table1.tex", "fig1.pdf":
        Path(name).write_text("mine")
    error = run_failing("reproduce .", capsys)
    assert "table1.tex" in error and "fig1.pdf" in error
    assert [path.read_text() for path in Path().iterdir()] == ["mine"] * 2


def test_awgn_bpsk_matches_closed_form():
    command = "ber sm --n-wg 1 --n-p 1 --m 2 --channel AWGN --ebn0 0 6 --save c.json"
    cli.main(command.split())
    curve = ps.load("c.json")
    exact = scipy.stats.norm.sf(np.sqrt(2 * 10 ** (np.array([0, 6]) / 10)))
    assert (abs(curve.ber - exact) < 4 * curve.stderr).all()


@pytest.mark.slow
def test_ber_converts_input_and_output_units(capsys):
    assert run_and_load(f"{BER} --received-snr 5").received_snr_db == pytest.approx([5])
    assert run_and_load(f"{BER} --ebn0 70").snr_db == pytest.approx([76.0206])
    capsys.readouterr()
    curve = run_and_load(
        f"{BER} --power-dbm -5 --noise-dbm -80 --save c.csv --plot c.eps --plot c.svg"
    )
    assert curve.snr_db.tolist() == [75] and pd.read_csv("c.csv").power_dbm.tolist() == [-5]
    assert capsys.readouterr().out.splitlines()[2].split()[:2] == ["-5.00", "75"]
    assert Path("c.eps").read_bytes().startswith(b"%!PS")
    assert "Transmit power (dBm)" in Path("c.svg").read_text(encoding="utf-8")


def test_design_reports_psk_and_baselines_in_dbm(capsys):
    cli.main(f"{DESIGN} --constellations QAM,psk --baselines --unit dBm --all --save d.csv".split())
    table = pd.read_csv("d.csv")
    assert table.power_dbm.tolist() == pytest.approx((table.snr_db - 90).tolist())
    assert table.scheme.str.contains("psk").any() and table.status.str.contains("base").sum() > 3
    output = [line.split()[0] for line in capsys.readouterr().out.splitlines()[2:]]
    assert output == [f"{power:.2f}" for power in table.power_dbm]


def test_precision_warning_is_one_line_and_names_flags(capsys):
    curve = run_and_load(f"{BER} --snr 70 --follow --min-ber 1e-6 --rel-error 1%")
    assert curve.channel.follow and curve.settings["min_ber"] == 1e-6 and not curve.converged[0]
    (line,) = capsys.readouterr().err.splitlines()
    assert (
        "Raise --max-symbols" in line and "--rel-error 0.01" in line and "max_symbols" not in line
    )


def test_matrices_reports_variable_and_axes(capsys):
    scipy.io.savemat("n_r.mat", {"H": np.full((50, 4, 4), 1j), "G": np.eye(2)})
    command = f"{BER} --snr 0 --rel-error none --matrices n_r.mat"
    error = run_failing(command, capsys)
    assert "n_r.mat: --variable must name one array" in error and "'G': (2, 2)" in error
    error = run_failing(f"{command} --variable H", capsys)
    assert "--axes realisation,rx,tx for (50, 4, 4)" in error
    assert run_and_load(f"{command} --variable H --axes realisation,rx,tx").channel.n_r == 4
    output = capsys.readouterr()
    assert "as 50 realisations of 4 x 4" in output.err
    assert len(output.err.splitlines()) == 1 and output.out.startswith("QSM(")


@pytest.mark.parametrize(
    "axes", ["realisation,tx,rx", "Realization tx rx", "('realisation','tx','rx')"]
)
def test_axes_accepts_suggestion_from_error(axes, capsys):
    h = np.arange(1, 41).reshape(10, 4, 1) * 1j
    np.save("h.npy", h)
    command = f"{BER} --snr 0 --rel-error none --matrices h.npy"
    for flags, suggestion in (
        ("", "give --axes realisation,tx,rx for"),
        ("--axes tx", "--axes must"),
    ):
        with pytest.raises(SystemExit):
            run_and_load(f"{command} {flags}")
        assert suggestion in capsys.readouterr().err
    assert run_and_load(f"{command} --axes {axes}").channel == ps.Measured(h.swapaxes(1, 2))


def test_matrices_reports_complex_axis_and_zero_matrices(capsys):
    h = np.arange(1.0, 25).reshape(3, 1, 4, 2) * [[[[1]]], [[[1]]], [[[0]]]]
    np.save("h.npy", h)
    command = f"{BER} --snr 0 --rel-error none --matrices h.npy"
    assert "--axes realisation,rx,tx,complex for (3, 1, 4)" in run_failing(command, capsys)
    curve = run_and_load(f"{command} --axes realisation,rx,tx,complex")
    np.testing.assert_array_equal(curve.channel.matrices, h @ [1, 1j])
    assert capsys.readouterr().err.count("1 of the 3 matrices") == 1


def test_rician_accepts_numbers_and_files(capsys):
    rician = f"{BER} --snr 0 --rel-error none --channel Rician"
    curve = run_and_load(f"{rician} --K 5dB --tx-correlation 0.7 --rx_correlation -0.2 --n-r 2")
    assert curve.channel == ps.Rician(2, 5, tx_correlation=0.7, rx_correlation=-0.2)
    mean = np.arange(8).reshape(2, 4) * 1j
    tx = 0.5 + np.eye(4) / 2
    scipy.io.savemat("site.mat", {"H_re": mean.real, "H_im": mean.imag, "Rt": tx})
    Path("rx.csv").write_text("1,0.5i\n-0.5i,1\n")
    file_flags = "--mean site.mat:H --tx-correlation site.mat:Rt --rx-correlation rx.csv"
    assert run_and_load(f"{rician} {file_flags}").channel == ps.Rician(
        2, 10, mean, tx, [[1, 0.5j], [-0.5j, 1]]
    )
    for argument in "site.mat", "site.mat:G":
        error = run_failing(f"{rician} --mean {argument}", capsys)
        assert "--mean FILE:NAME must name one array" in error
    assert "is real" in run_failing(f"{rician} --mean site.mat:Rt", capsys)
    curve = run_and_load(f"{rician} --mean site.mat:Rt --axes rx,tx")
    np.testing.assert_array_equal(curve.channel.mean, tx)


@pytest.mark.parametrize(
    "channel", ["", "--channel rayleigh", "--channel rician", "--channel awgn"]
)
def test_pilot_energy_applies_to_every_channel(channel):
    for energy in ("10", "10dB"):
        assert (
            run_and_load(f"{BER} --snr 70 --pilot-energy {energy} {channel}").channel.pilot_energy
            == 10
        )


@pytest.mark.parametrize("area", ["0:20 5:10", "0 20 5 10", "((0,20),(5,10))"])
def test_ue_area_accepts_each_notation(area):
    assert run_and_load(f"{BER} --ue-area {area} --snr 70").channel == ps.Room(
        ue_area=((0, 20), (5, 10))
    )


@pytest.mark.parametrize(
    ("flags", "channel"),
    [
        ("--channel rician --k-db 0 --tx-correlation 0.5", ps.Rician(4, 0, tx_correlation=0.5)),
        ("--ue-area 0:5 0:5 --pilot-energy 2", ps.Room(ue_area=((0, 5), (0, 5)), pilot_energy=2)),
    ],
)
def test_design_accepts_channel_flags(flags, channel, capsys):
    cli.main(f"{DESIGN} {flags}".split())
    assert capsys.readouterr().out.strip() == str(ps.design(3, 1, 2, 1e-2, channel, rel_error=0.3))


@pytest.mark.parametrize(
    ("argument", "errors"),
    [("Words", "words"), ("symbol", "symbol"), ("p_re,p-im", ["p_im", "p_re"])],
)
def test_errors_labels_every_output(argument, errors, capsys):
    cli.main(f"{BER} --snr 70 --errors {argument} --save c.json --save c.csv --plot c.svg".split())
    expected = ps.simulate(ps.QSM(2, 2, 4), ps.Room(), 70, errors=errors)
    assert ps.load("c.json") == expected
    heading = capsys.readouterr().out.splitlines()[1]
    assert "received        BER" not in heading and heading == str(expected).splitlines()[1]
    assert argument.lower()[:4] in pd.read_csv("c.csv").errors[0]
    assert f"<!-- {plots.ber(expected).get_ylabel()} -->" in Path("c.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--rel-error 20%", {"rel_error": 0.2}),
        ("--rel-error none --max-symbols 3e3", {"rel_error": None, "max_symbols": 3000}),
    ],
)
def test_bound_uses_precision_flags_and_separate_files(flags, options):
    cli.main(f"{BER} --snr 70 --bound {flags} --save c.json --save c.csv --save c.mat".split())
    link = ps.QSM(2, 2, 4), ps.Room(), 70
    for name, compute in (("c", ps.simulate), ("c-bound", ps.union_bound)):
        expected = compute(*link, **options)
        assert ps.load(f"{name}.json") == expected
        assert pd.read_csv(f"{name}.csv").ber.tolist() == pytest.approx(expected.ber)
        assert scipy.io.loadmat(f"{name}.mat")["ber"] == expected.ber


def test_bound_uses_errors_flag(capsys):
    cli.main(f"{BER} --snr 80 --errors words --bound".split())
    bound = ps.union_bound(ps.QSM(2, 2, 4), ps.Room(), 80, errors="words")
    assert capsys.readouterr().out.strip().endswith(str(bound))


def test_bound_uses_estimation_error(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curve = run_and_load(f"{BER} --snr 80 --ue 7 12 0 --pilot-energy 1 --bound")
    bound = ps.load(next(tmp_path.glob("*-bound.json")))
    assert bound.ber == ps.union_bound(curve.scheme, ps.Room(ue=(7, 12, 0), pilot_energy=1), 80).ber
