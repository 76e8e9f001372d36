import dataclasses

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import pass_sm as ps
from pass_sm import paper
from pass_sm._utils import files

pytestmark = pytest.mark.slow

# From the independent prototype, accurate to 0.1 dB.
SNR_AT_1E_5 = {
    "a": (95.3, 92.6, 94.0, 92.7, 92.1),
    "b": (95.6, 91.5, 92.5),
    "c": (103.9, 93.6, 99.7),
}


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


@pytest.fixture(scope="module")
def results(output_directory):
    return paper.reproduce(output_directory)


def test_reproduce_matches_reference_snrs(results):
    for panel, expected in SNR_AT_1E_5.items():
        snr_db = [results.snr(panel, name).value for name in paper.PANELS[panel]]
        assert snr_db == pytest.approx(expected, abs=0.3)


def test_reproduce_writes_expected_files(results, output_directory):
    figures = "fig1 fig2 fig3 fig3a fig3b fig3c gains"
    tables = "table1 table2 table2_counts snr claims"
    expected = {f"{name}.{suffix}" for name in figures.split() for suffix in ("pdf", "png")}
    expected |= {f"{name}.{suffix}" for name in tables.split() for suffix in ("md", "tex")}
    expected |= {f"fig3{panel}.csv" for panel in "abc"}
    assert {file.name for file in output_directory.glob("[!.]*")} == expected
    # A second run may replace them all.
    with files.claim_outputs([output_directory / name for name in expected]):
        pass
    frame = pd.concat(pd.read_csv(file) for file in output_directory.glob("*.csv"))
    assert (frame.stderr <= 0.05 * frame.ber).all()
    lowest = frame.groupby(["scheme", frame.method == "union-bound"]).ber.min()
    assert len(lowest) == 17 and (lowest < 1e-6).all()
    assert r"-98.9 \% & -98.9 \% & agrees" in (output_directory / "claims.tex").read_text()


def test_figure_3_single_panel_matches_full_figure(results, output_directory):
    full_image = plt.imread(output_directory / "fig3.png")
    for index, panel in enumerate("abc"):
        panel_image = plt.imread(output_directory / f"fig3{panel}.png")
        assert panel_image.shape == (1080, 1050, 4)
        assert abs(panel_image - full_image[:, 1050 * index : 1050 * (index + 1)]).mean() < 0.002


def test_figure_3_keeps_panel_order(results):
    axes = sorted(paper.figure_3(results, "ca").axes, key=lambda ax: ax.get_position().x0)
    assert [ax.get_title()[:3] for ax in axes] == ["(c)", "(a)"]


def test_claims_have_expected_verdicts(results):
    claims = paper.claims(results)
    assert sum(claim.topic == "complexity" for claim in claims) == 20
    for claim in claims:
        if claim.topic in ("mapping", "complexity", "bound"):
            assert claim.verdict == "agrees", claim
        elif claim.topic in ("gain", "detection"):
            assert (claim.verdict == "differs") == ("QSM" in claim.statement), claim
    assert [claim.topic for claim in claims[:9]] == ["gain"] * 9
    undecided = [claim.statement for claim in claims if claim.verdict == "undecided"]
    assert undecided == ["(a) 2D-GSM beats GSM"]
    assert not any("structured" in claim.statement for claim in claims)


def test_claims_file_starts_with_gains_and_guide(results, output_directory):
    text = (output_directory / "claims.md").read_text(encoding="utf-8")
    phrases = (
        "Of the 9 gains: agrees 3, differs 6",
        "(gains.png)",
        "guessed",
        "tolerance",
        "Arithmetic",
    )
    offsets = [text.index(phrase) for phrase in phrases]
    assert offsets == sorted(offsets)
    rows = paper.report.build_pruned_table(results).rows
    fewest = [name for name, cost, _ in rows if "fewest" in cost]
    assert ["QSM" in name for name in fewest] == [True, True, False]


def test_claims_change_with_shifted_curve(results):
    qsm = results.curves["b", "2D-QSM"]
    shifted = {("b", "2D-QSM"): dataclasses.replace(qsm, snr_db=qsm.snr_db - 2.4)}
    shifted_results = dataclasses.replace(results, curves=results.curves | shifted)
    before = {claim.statement: claim.verdict for claim in paper.claims(results)}
    after = {claim.statement: claim.verdict for claim in paper.claims(shifted_results)}
    for statement in ("(b) Gain of 2D-QSM over 2D-GSM", "(b) 2D-QSM beats all the others"):
        assert (before[statement], after[statement]) == ("differs", "agrees")
    assert after["(b) Union bound of 2D-QSM"] == "differs"


def test_table_1_lists_used_and_discarded_sets():
    assert [" ".join(row) for row in paper.table_1().rows] == [
        "00 {0, 1}", "01 {0, 2}", "10 {0, 3}", "11 {1, 2}", "discarded {1, 3}", "discarded {2, 3}",
    ]  # fmt: skip


def test_table_latex_converts_unicode_symbols():
    table = paper.Table("η", ["δ² ≥ N₀"], [["2×10⁻⁵ ± 1"], ["$κ = −1$"]])
    source = table.latex()
    assert source.isascii()
    plain_source = source.replace(r"\ensuremath", "")
    assert r"\caption{{\eta}}" in plain_source
    assert r"{\delta}{^{2}} {\ge} N{_{0}}" in plain_source
    assert r"2{\times}10{^{-5}} {\pm} 1" in plain_source
    assert r"${\kappa} = {-}1$" in plain_source


def test_table_writes_scheme_name_as_text():
    table = paper.Table("", ["Scheme"], [[ps.Codebook([[1], [-1]], name=r"<b>$\x$ & y")]])
    assert r"\<b>\$\\x\$ \& y" in table.markdown()
    assert r"$<$b$>$\$\textbackslash{}x\$ \& y" in table.latex()


def test_table_escapes_cells_except_maths():
    table = paper.Table("5 % & more", ["<b>|"], [[r"\input{x}_ $a_b$"]])
    assert r"\<b>\|" in table.markdown()
    assert r"5 \% \& more" in table.latex()
    assert r"\textbackslash{}input\{x\}\_ $a_b$" in table.latex()
