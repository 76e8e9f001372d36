"""Tables in text give the clean result, or an error that names the cause."""

import re

import numpy as np
import pandas as pd
import pytest

import pass_sm as ps
from pass_sm.channel import io
from pass_sm.channel.io import text

from .writers import H, assert_suggested

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = np.array([[1.5 + 2j, -3 - 0.25j, 4j], [5e-7 - 1e-8j, 6, -7 + 1j]])
CSV = "1.5+2i,-3-0.25i,0+4i\n5e-07-1e-08i,6+0i,-7+1i\n"
GERMAN_CSV = CSV.replace(",", ";").replace(".", ",")
PARTS = "1.5,2,-3,-0.25,0,4\n5e-7,-1e-8,6,0,-7,1\n"
ROWS = "1.5,2,0,-3\n0.5,-1,4,0\n"
COMPLEX_ROWS = "1.5i,2,0,-3\n0.5,-1,4,0\n"
PAIRED_ROWS = [[[1.5 + 2j, -3j], [0.5 - 1j, 4]]]
ENCODERS = {
    "plain": str.encode,
    "Excel UTF-8": lambda content: content.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel Unicode text": lambda content: content.replace(",", "\t").encode("utf-16"),
    "German": lambda content: (
        re.sub(r"\.(?=\d)", ",", content.replace(",", ";")).replace("\n", ";;\r\n").encode("cp1252")
    ),
    "title": lambda content: f"Site 3\n\n{content}".encode(),
    "upper case": lambda content: content.upper().encode(),
    "empty rows": lambda content: content.replace("\n", "\n\n").encode(),
}
for_all_encodings = pytest.mark.parametrize("encode", ENCODERS.values(), ids=ENCODERS)


def read_positions(path):
    return io.load_array(path, None, is_positions=True)[0].tolist()


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        GERMAN_CSV,
        "sep=;\n" + GERMAN_CSV.replace("\n", ";;\r\n;;;\r\n"),
        GERMAN_CSV.replace(";", "\t"),
        GERMAN_CSV.replace(";", "  "),
        GERMAN_CSV.replace(";", "|"),
        re.sub("[^;\n]+", r'"\g<0>"', GERMAN_CSV).replace(";", ","),
        CSV.replace(",", ", ").replace("\n", ";\r"),
        CSV.replace(",", " \t ").replace("-", "−"),
        "% from MATLAB\n\nSite 3, at 28 GHz\nPinch 1,Pinch 2,Pinch 3\n" + CSV + "# end",
        "# name: site A\n" + CSV.replace(",", " "),
        "Measured at 2.4 GHz\n" + CSV.replace(",", " "),
        "28 GHz campaign,,\n2027-01-10 14:30,,\n" + CSV,
        "a,b,c,notes\n" + CSV.replace("4i", "4i,checked"),
        "rx1,1.5+2i,-3-0.25i,4i\nrx2,5e-07-1e-08i,6,-7+i  # the weak one\n",
        "   1.5 + 2.0i  -3.0 - 0.25i   0 + 4i\n   5e-07 - 1e-08i   6 + 0i  -7 + 1i\n",
        "(1.5,2) (-3,-0.25) (0,4)\n(5e-7,-1e-8) (6,0) (-7,1)\n",
        "1.5+2*I,-3+-0.25j,4J\n5D-7-1D-8i,6,-7 + 1im\n",
        "h1_re,h1_im,h2_re,h2_im,h3_re,h3_im\n" + PARTS,
        "# Re,Im,Re,Im,Re,Im\n" + PARTS,
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_spelling_gives_clean_result(content, encoding, path):
    path.write_bytes(content.encode(encoding))
    np.testing.assert_array_equal(ps.read_matrices(path), [MATRIX])


@pytest.mark.parametrize("matrix", [H[0], H[0, :1], H[0, :, :1], np.array([[1j, 1], [1j, -1]])])
@pytest.mark.parametrize(
    "write",
    [
        np.savetxt,
        lambda p, h: np.savetxt(p, h, delimiter=",", header="a channel", footer="end"),
        lambda p, h: pd.DataFrame(h).to_csv(p),
        lambda p, h: pd.DataFrame(h).to_csv(p, index=False),
        lambda p, h: pd.DataFrame(h).add_prefix("Größe ").to_csv(p, sep=";", encoding="cp1252"),
        lambda p, h: pd.DataFrame(h).to_csv(p, sep="\t", header=False, index=False),
    ],
)
def test_numpy_and_pandas_output_is_read(matrix, write, path):
    write(path, matrix)
    np.testing.assert_array_equal(ps.read_matrices(path), [matrix])


@for_all_encodings
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("h1_re,h1_im,h2_re,h2_im\nV/V,V/V,V/V,V/V\n" + ROWS, PAIRED_ROWS),
        ("h1_re,h1_im,h2_re,h2_im\n[-],[-],[-],[-]\n" + ROWS, PAIRED_ROWS),
        ("h1_re,h1_im,h2_re,h2_im,Remarks\nV,V,V,V,\n" + ROWS.replace("\n", ",\n"), PAIRED_ROWS),
        ("re1,re2,im1,im2\n1.5,0,2,-3\n0.5,4,-1,0\n", PAIRED_ROWS),
        ("h[0],h[1]\n1.5i,2\n", [[[1.5j, 2]]]),
        ("f = [28] GHz\n1.5i,2\n", [[[1.5j, 2]]]),
        ("i,1\ni,-1\n", [[[1j, 1], [1j, -1]]]),
        ("re,im\n1.5,2\n", [[[1.5 + 2j]]]),
        ("name,re,im\n1A,1.5,2\nNA,3,4\n", [[[1.5 + 2j], [3 + 4j]]]),
        ("site,array,side,h\nA,b,left,1.5i\nA,c,right,2\n", [[[1.5j], [2]]]),
        ("name,h1,h2\nleft,1.5i,2\n,3,4\n", [[[1.5j, 2], [3, 4]]]),
        ("index,h1,h2\n1,1.5i,2\n2,3,4\n", [[[1.5j, 2], [3, 4]]]),
        ("snapshot,h1,h2\n1,0.5i,1.5\n2,2.5,3.5\n", [[[0.5j, 1.5]], [[2.5, 3.5]]]),
        ("Time (s),h1,h2\n0.25,0.5i,1.5\n0.5,2.5,3.5\n", [[[0.5j, 1.5]], [[2.5, 3.5]]]),
        ("rx,h1,h2\n2,0.5i,1.5\n1,2.5,3.5\n", [[[2.5, 3.5], [0.5j, 1.5]]]),
        ("pinch,re,im\n0,0.5,1.5\n1,2.5,3.5\n", [[[0.5 + 1.5j, 2.5 + 3.5j]]]),
        ("path,h1,h2\n1,0.5i,1.5\n2,2.5,3.5\n", [[[2.5 + 0.5j, 5]]]),
    ],
)
def test_headings_are_followed(content, expected, encode, path):
    path.write_bytes(encode(content))
    np.testing.assert_array_equal(ps.read_matrices(path), expected)


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    "names", [["snapshot", "rx", "tx"], ["Freq (GHz)", "rx_idx", "TxIndex"], ["user", "row", "col"]]
)
def test_row_for_each_entry_in_any_order(names, separator, path):
    index = pd.MultiIndex.from_product([np.arange(12) / 4, [1, 2], range(4)], names=names)
    table = pd.DataFrame({"re": H.real.ravel(), "im": H.imag.ravel()}, index)
    table = table.swaplevel().sample(frac=1, random_state=0)
    table.to_csv(path, sep=separator)
    np.testing.assert_array_equal(ps.read_matrices(path), H)
    np.testing.assert_array_equal(ps.read_matrices(path, axes=("realisation", "rx", "tx")), H)
    for damaged in table.iloc[1:], table.iloc[[0, *range(len(table) - 1)]], table.droplevel(0):
        damaged.to_csv(path, sep=separator)
        with pytest.raises(ValueError, match=f"one row for each.*'{names[1]}'"):
            ps.read_matrices(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1i,2,3\n4,5\n", "line 2 has '' as entry 3"),
        ("a,b,c\n1i,2,\n4,5,\n", "line 2 has '' as entry 3"),
        ("1i,,3\n4,5,6\n", "line 1 has '' as entry 2"),
        ("#DIV/0!,2i\n3,4\n", "line 1 has '#DIV/0!'"),
        ("#N/A,2\n3i,4\n", "line 1 has '#N/A'"),
        ("NA,NA\n3i,4\n", "line 1 has 'NA'"),
        ("1.2x,2\n3i,4\n", "line 1 has '1.2x'"),
        ("oops,2\n3i,4\n", "line 1 has 'oops'"),
        ("oops,2+1i\n3i,4,5\n", "line 1 has 'oops'"),
        ("O.5,O.25\n0.1,0.2\n", "line 1 has 'O.5'"),
        ("O.5+1i,O.25+1i\n0.1i,0.2\n", r"line 1 has 'O.5\+1i'"),
        ("1i,2\nNaN,4\n", "line 2 has 'NaN'"),
        ("1i,(2.5)\n3,4\n", r"'\(2.5\)'"),
        ("  1.0e-03 *\n\n 1i 2\n 3 4\n", r"line 1 has '\*'"),
        ("1,5i;2.500\n3;4\n", "line 1 has '1,5i'.*thousands"),
        ("1,500\t2i\n3\t4\n", "line 1 has '1,500'.*thousands"),
        ("1 -2i 3 +4i\n", "line 1 has '-2i'.*no space"),
        (
            "kind,level,count,values\nframe,-52,4,[6 -1 2 9 ]\nframe,-55,4,[5 -2 3 8 ]\n",
            "line [12]",
        ),
        (f"H =\n{H[0]}", "line [12]"),
        ("1i,oops,3i\n", "line 1 has 'oops'"),
        ("tx,h1\n1i,2\n2,3i\n", "combination of indices"),
        ("1,2,3\n" + CSV, r"first row \['1', '2', '3'\]"),
        ("0,1,2\n" + CSV, r"first row \['0', '1', '2'\]"),
        ("1,0.5i,0.5\n2,0.5,0.5\n", "first column"),
        ("2 2\n0.5i 0.5\n1.5 1.5\n", r"first row \['2', '2'\]"),
        ("name,h1,h2\nleft,1i,2\nright,3,4\nTotal,3+1i,6\n", "'Total'"),
        ("h1_dB,h2_dB,h3_dB,h4_dB\n" + ROWS, "'h1_dB'"),
        ("h1,h2,h3,h4\ndB,dB,dB,dB\n" + ROWS, "'h1 dB'"),
        ("h1_mag,h1_phase_deg,h2_mag,h2_phase_deg\n" + ROWS, "'h1_mag'"),
        ("h1,h1,h2,h2\ndB,deg,dB,deg\n" + ROWS, "'h1 dB'"),
        ("snr,delay,re,im\n" + ROWS, "'snr'"),
        ("i,j,re,im\n" + ROWS, "'re'"),
        ("Betrag1,Winkel1,Betrag2,Winkel2\n" + ROWS, "'Winkel1'"),
        ("distance,h1,h2,h3\n" + COMPLEX_ROWS, "'distance'"),
        ("h1,h10,h2,h3\n" + COMPLEX_ROWS, "'h10'"),
        ("h11,h12,h21,h22\n" + COMPLEX_ROWS, "'h11'"),
        ("# rows are tx\n" + COMPLEX_ROWS, "rows are tx"),
        (ROWS, "is real"),
        ("snapshot,h1,h2\n1,0.5,1.5\n2,2.5,3.5\n", "is real"),
    ],
)
def test_ambiguous_table_error_names_cause(content, message, path):
    path.write_text(content)
    with pytest.raises(ValueError, match=message):
        ps.read_matrices(path)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("rx1,rx2\n1.5i,2\n3,4\n", [[[1.5j, 3], [2, 4]]]),
        ("tx1,1.5i,2\ntx2,3,4\n", [[[1.5j, 3], [2, 4]]]),
        (f"{CSV}\n{CSV}\n{CSV}", [MATRIX] * 3),
        (f"{CSV}\n{CSV}", [np.vstack([MATRIX] * 2)]),
        ("1.5,2,3\n4,5,6\n", [[[1.5, 2, 3], [4, 5, 6]]]),
    ],
)
def test_ambiguous_table_error_suggests_correct_axes(content, expected, path):
    path.write_text(content)
    assert_suggested(expected, path)


def test_oversized_text_is_rejected_unread(path):
    with path.open("wb") as file:
        file.write(b"1,2\n" * 2**16)
        file.truncate(text.MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="32 MiB"):
        ps.read_matrices(path)


@for_all_encodings
@pytest.mark.parametrize(
    "content",
    [
        "1.5,2,3\n4,5,2.5",
        "Z (m),X (m),Y (m)\n3,1.5,2\n2.5,4,5",
        "pinch,waveguide,pos_x,pos_y,pos_z\nA,1,1.5,2,3\nB,1,4,5,2.5",
        "y,x,height\n2,1.5,3\n5,4,2.5",
        "y,x,z\nm,m,m\n2,1.5,3\n5,4,2.5",
        "pinch,y,x,h\n,[m],[m],[m]\n1,2,1.5,3\n2,5,4,2.5",
        "posY,posX,Height in metres,loss\n2,1.5,3,0\n5,4,2.5,0",
        "y,x,z,Remarks\nm,m,m,checked\n2,1.5,3,new\n5,4,2.5,",
        "# mmWave test setup\ny,x,z\n2,1.5,3\n5,4,2.5",
        "# y,x,z\n2,1.5,3\n5,4,2.5",
        ",0,1,2\n0,1.5,2,3\n1,4,5,2.5",
    ],
)
def test_positions_follow_headings(content, encode, path):
    path.write_bytes(encode(content))
    assert read_positions(path) == [[1.5, 2, 3], [4, 5, 2.5]]


@pytest.mark.parametrize("header", ["# y x z", "# y,x,z", "Site A\ny x z"])
def test_positions_between_spaces_follow_headings(header, path):
    path.write_text(f"{header}\n2 1.5 3\n5 4 2.5")
    assert read_positions(path) == [[1.5, 2, 3], [4, 5, 2.5]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x_cm,y_cm,z_cm", "x_cm"),
        ("y,x,z\nmm,mm,mm", "mm"),
        ("x,y,z\nm,m,ft", "ft"),
        ("x [in],y [in],height [in]", r"\[in\]"),
        ("x (µm),y (µm),z (µm)", "metres"),
        ("x in millimetres,y,z", "millimetres"),
        ("north,east,up", "north"),
        ("x,y,z\nlight years,miles,m", "miles"),
        ("x,y,depth", "depth"),
        ("# all lengths are in mm\nx,y,z", "in mm"),
        ("# columns: y, x and z", "columns: y"),
    ],
)
def test_positions_with_unknown_headings_are_rejected(header, message, encoding, path):
    path.write_text(f"{header}\n1,2,3\n", encoding=encoding)
    with pytest.raises(ValueError, match=message):
        read_positions(path)


@pytest.mark.parametrize("survey_error", [0, 0.01])
def test_room_rejects_zigzag_pinch_order(survey_error):
    scheme = ps.SM(2, 4, 4)
    straight = ps.Room(d_z=2.9).pinch_positions(scheme).reshape(2, 4, 3)
    straight += np.random.default_rng(0).normal(0, survey_error, straight.shape)
    zigzag = ps.Room(pinches=straight.swapaxes(0, 1).reshape(8, 3))
    for call in ps.simulate, ps.union_bound, ps.mutual_information:
        with pytest.raises(ValueError, match="one waveguide after another"):
            call(scheme, zigzag, 80)
    with pytest.raises(ValueError, match="zigzag"):
        zigzag.sample(scheme, 1)
    assert ps.Room(pinches=straight).sample(scheme, 1).shape == (1, 4, 8)
