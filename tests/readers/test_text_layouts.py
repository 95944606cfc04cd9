"""One table, saved in many ways, gives the same values."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from appca_torch.errors import InputError
from tests.readers.helpers import ROWS, VALUES, lines, read, save

BODY = lines("{x},{y},{z}")
PLAIN = "x,y,z\n" + BODY
LAYOUTS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", "|"),
    "spaces": PLAIN.replace(",", " "),
    "aligned": "       x        y        z\n" + lines("{x:8.4f} {y:8.4f} {z:8.4f} "),
    "space after comma": PLAIN.replace(",", ", "),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": PLAIN.replace(",", " ").replace(".", ","),
    "quoted decimal comma": "x,y,z\n" + lines('"{x}";"{y}";"{z}"').replace(".", ",").replace(";", ","),
    "quoted": '"x","y","z"\n' + lines('"{x}","{y}","{z}"'),
    "quoted lines": '"x,y,z"\n' + lines('"{x},{y},{z}"'),
    "long comments": "# 1 2\n" * 1500 + PLAIN,
    "exponents": "x,y,z\n" + lines("{x:.6E},{y:+.6e},{z}"),
    "typographic minus": PLAIN.replace("-", "−"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "cr crlf": PLAIN.replace("\n", "\r\r\n"),
    "no last line end": PLAIN.rstrip(),
    "blank lines": "\n" + PLAIN.replace("\n", "\n\n") + "  \n",
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "trailing separators in rows only": "x,y,z\n" + BODY.replace("\n", ",\n"),
    "trailing separator in names only": "x,y,z,\n" + BODY,
    "separator rows": PLAIN + ",,\n,,\n",
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "stale sep line": "sep=,\n" + PLAIN.replace(",", ";"),
    "remark under the names": "x,y,z\nstarted\n" + BODY,
    "empty unnamed column": "x,,y,z\n" + lines("{x},,{y},{z}"),
    "title": "Gait study,,\nHeight,178,\nWeight,67,\n,,\n" + PLAIN,
    "numbers in the preamble": "Devices\n1000\nGain,2,2\n\n" + PLAIN,
    "comments": "# a, b, c\n// d\n" + PLAIN.replace("\n", "\n# 1,2,3\n", 5),
    "commented names": "# x,y,z\n" + BODY,
    "commented names with spaces": "# made today\n# x y z\n" + BODY.replace(",", " "),
    "units": "x,y,z\ng,g,m/s^2\n" + BODY,
    "units in brackets": "x,y,z\n[g],[G],(dps)\n" + BODY,
    "unknown units": "x,y,z\nflux,flux,flux\n" + BODY,
    "rule": "x,y,z\n-----,-----,-----\n" + BODY,
    "titles over names": "Details,Values,\n" + PLAIN,
    "repeated names": "x,y,z\n" + BODY.replace("\n", "\nx,y,z\n", 1),
    "totals": PLAIN + "Total,1.5,2.5\nExported by the app\n",
    "nul padding": PLAIN + "\0" * 5000,
    "cut in a field": PLAIN + "0.12,0.",
    "cut in a sign": PLAIN + "0.12,0.5,-",
    "cut in the digits": "x,y,z\n" + lines("{x:.4f},{y:.4f},{z:.4f}") + "0.1200,0.5000,0.3",
    "pandas index": ",x,y,z\n" + lines("{i},{x},{y},{z}"),
    "pandas index twice": ",Unnamed: 0,x,y,z\n" + lines("{i},{i},{x},{y},{z}"),
    "shuffled index": ",x,y,z\n" + lines("{n},{x},{y},{z}", n=lambda i: i * 37 % ROWS),
    "R write.csv": '"","x","y","z"\n' + lines('"{n}",{x},{y},{z}', n=lambda i: i + 1),
    "R write.table": '"x" "y" "z"\n' + lines('"{n}" {x} {y} {z}', n=lambda i: i + 1),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode("utf-16")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_named_table(tmp_path, layout):
    result = read(save(tmp_path, LAYOUTS[layout]))
    assert result.channels == ["x", "y", "z"]
    assert result.stamps is None
    assert result.labels is None
    assert_array_equal(result.values, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        BODY.replace("\n", ",\n"),
        BODY.replace(",", ";").replace(".", ","),
        lines("   {x:.7e}   {y:.7e}   {z:.7e}"),
        "Recorded in the lab\nRate,100\n" + BODY,
        "0,1,2\n" + BODY,
        ",0,1,2\n" + lines("{i},{x},{y},{z}"),
        lines("{i},{x},{y},{z}"),
    ],
    ids=range(8),
)
def test_unnamed_table(tmp_path, text):
    result = read(save(tmp_path, text))
    assert (result.channels, result.named) == (["ch0", "ch1", "ch2"], False)
    assert_array_equal(result.values, VALUES)


@pytest.mark.parametrize("first", ["nan,nan,nan", "NA,NA,1", ",,2", "1e3,-.5,+2", "1,2,3", "#N/A,1,2"])
def test_an_odd_first_row_is_not_a_header(tmp_path, first):
    result = read(save(tmp_path, f"{first}\n{BODY}"))
    assert not result.named
    assert_array_equal(result.values[1:], VALUES)


@pytest.mark.parametrize(
    ("header", "channels"),
    [
        ("left,left,right\nx,y,x\n", ["left_x", "left_y", "right_x"]),
        ("left,,right\nx,y,x\ng,g,g\n", ["left_x", "left_y", "right_x"]),
        ("acc,acc,acc\nx,y,z\n", ["acc_x", "acc_y", "acc_z"]),
        ("a,a,a_2\n", ["a", "a_3", "a_2"]),
        ('"a, b",c  d,e\n', ["a, b", "c d", "e"]),
        ("s,m,g\n", ["s", "m", "g"]),
    ],
)
def test_names(tmp_path, header, channels):
    result = read(save(tmp_path, header + BODY))
    assert result.channels == channels
    assert_array_equal(result.values, VALUES)


def test_names_with_spaces_between_spaces(tmp_path):
    body = BODY.replace(",", " ")
    assert read(save(tmp_path, "x (g) y (g) z (g)\n" + body)).channels == ["x (g)", "y (g)", "z (g)"]
    assert read(save(tmp_path, "Acc X Acc Y Acc Z\n" + body)).channels == ["ch0", "ch1", "ch2"]


@pytest.mark.parametrize("start", ["nan,nan,nan\n" * 1500, "x,y,z\n" + ",,\n" * 1500], ids=["nan", "empty"])
def test_a_long_missing_start_is_kept(tmp_path, start):
    assert_array_equal(read(save(tmp_path, start + BODY)).values[1500:], VALUES)


def test_numbers_wrapped_in_text_are_not_dropped_quietly(tmp_path):
    with pytest.raises(InputError, match=r"mixed with text, such as '\[0\.1257'"):
        read(save(tmp_path, lines("[{x}, {y}, {z}]")))


def test_units(tmp_path):
    assert read(save(tmp_path, "x,y,z\ng,[deg/s],-\n" + BODY)).units == ["g", "deg/s", ""]
    assert read(save(tmp_path, "x (g),y [m/s^2],Mat[1][2]\n" + BODY)).units == ["g", "m/s^2", ""]


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Temp °C,Höhe,µT", "cp1252"),
        ("Ускорение,Скорость,Давление", "cp1251"),
        ("加速度センサー,ジャイロ,気圧の値", "cp932"),
    ],
)
def test_code_pages(tmp_path, names, encoding):
    path = save(tmp_path, f"{names}\n{BODY}".encode(encoding))
    guessed = read(path)
    assert guessed.channels == read(path, encoding=encoding).channels == names.split(",")
    assert "encoding=" in guessed.notes[0]


def test_one_column(tmp_path):
    assert_array_equal(read(save(tmp_path, "emg\n" + lines("{x}"))).values, VALUES[:, :1])
    assert_array_equal(read(save(tmp_path, "emg\n" + lines("{x}").replace(".", ","))).values, VALUES[:, :1])


@pytest.mark.parametrize(
    "text", ['a,b\n"1,234.5",2\n"-12,000.25",3\n', "a;b\n1.234,5;2\n-12.000,25;3\n", "a;b\n1 234,5;2\n12 000,25-;3\n"]
)
def test_thousands(tmp_path, text):
    assert read(save(tmp_path, text)).values.tolist() == [[1234.5, 2], [-12000.25, 3]]


def test_a_doubtful_comma_is_asked_about(tmp_path):
    path = save(tmp_path, "a\tb\n1,234\t2,000\n5,678\t3,000\n")
    with pytest.raises(InputError, match=r"decimals or thousands.*decimal=comma"):
        read(path)
    assert read(path, decimal="comma").values[0].tolist() == [1.234, 2]
    assert read(path, decimal="point").values[0].tolist() == [1234, 2000]


def test_missing_markers(tmp_path):
    path = save(tmp_path, "t,x,y\n0,NA,-999\n0.1,,ERR\n0.2,#DIV/0!,1\n0.3,2,-999.0\n0.4,3,0\n")
    result = read(path, missing=["err", -999, 0])
    assert_array_equal(result.values.T, [[np.nan] * 3 + [2, 3], [np.nan, np.nan, 1, np.nan, np.nan]])
    assert result.stamps[0] == 0


def test_bare_separators_are_missing_samples_where_nothing_else_keeps_the_time(tmp_path):
    assert np.isnan(read(save(tmp_path, "x,y\n1,5\n,\n,\n3,2\n")).values[1:3]).all()
    assert read(save(tmp_path, "x,y\n1,5\n,\n3,2\n")).values.tolist() == [[1, 5], [3, 2]]
    assert read(save(tmp_path, "time,y\n0.1,5\n,\n,\n0.2,2\n")).values.tolist() == [[5], [2]]


def test_header_can_be_set(tmp_path):
    path = save(tmp_path, "10,20,40\n" + BODY)
    assert read(path, header=1).channels == ["10", "20", "40"]
    assert read(save(tmp_path, "0,1,2\n" + BODY), header="none").values[0].tolist() == [0, 1, 2]
    assert read(save(tmp_path, "a,b,c\n1,2,3\n" + PLAIN), header=3).channels == ["x", "y", "z"]


@pytest.mark.parametrize("names", [("", "", ""), ("x,", "y,", "z,")])
def test_channels_by_rows(tmp_path, names):
    path = save(tmp_path, "".join(f"{n}{','.join(map(str, v))}\n" for n, v in zip(names, VALUES.T, strict=True)))
    with pytest.raises(InputError, match=r"channels × rows.*data\.transpose=true"):
        read(path)
    result = read(path, transpose=True)
    assert_array_equal(result.values, VALUES)
    assert result.named == bool(names[0])


@given(
    st.integers(0, 2**16),
    st.integers(2, 12),
    st.sampled_from([",", ";", "\t", " ", "   "]),
    st.sampled_from(["%r", "%.3f", "%.18e", "%d"]),
    st.booleans(),
)
def test_any_table_of_noise_is_all_channels(tmp_path_factory, seed, width, separator, form, named):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rng.integers(12, 80), width)) * 10.0 ** rng.integers(2, 5, width)
    cells = [[form % value for value in row] for row in values.tolist()]
    rows = [[f"c{i}" for i in range(width)]] * named + cells
    result = read(save(tmp_path_factory.mktemp("noise"), "".join(separator.join(row) + "\n" for row in rows)))
    assert result.named == named
    assert_array_equal(result.values, np.array(cells, dtype=float))
