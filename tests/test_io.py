"""Layouts, dialects and refusals of the file readers."""

import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fomlearn.exceptions import AmbiguityWarning
from fomlearn.io import read_matrices, read_spectra

NM = np.arange(400.0, 448.0, 2)
NAMES = ["blank", "std 1", "Müller", "río", "s10"]
X = (np.outer([0.1, 1.9, 0.4, 1.5, 0.7], np.exp(-(((NM - 420) / 14) ** 2))) - 0.01).round(4)
EX = np.array([250.0, 255, 260, 265, 270])
SPECTRA = pd.DataFrame(X, pd.Index(NAMES, name="sample"), NM)
EEM = pd.DataFrame(X.T, NM, EX)
COLUMNS = SPECTRA.T.rename_axis("Wavelength (nm)")


@pytest.fixture
def write(tmp_path):
    def write(text, name="a.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def csv(frame, **options):
    return frame.to_csv(lineterminator="\n", **options)


def edit(text, line, change):
    lines = [row.split(",") for row in text.splitlines()]
    lines[line] = change(lines[line])
    return "\n".join(map(",".join, lines))


def assert_eem(result, values=X.T):
    assert result.data.dtype == np.float64
    assert_array_equal(result.data, [values])
    assert_array_equal(result.axes[0], NM)
    assert_array_equal(result.axes[1], EX)


def assert_spectra(result):
    assert_array_equal(result.data, X)
    assert_array_equal(result.axes, [NM])
    assert result.names == NAMES


DIALECTS = {
    "plain": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "padded": lambda text: text.replace(",", " , "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "quoted commas": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text).replace(".", ","),
    "titles": lambda text: "Run 7, 2024-01-05\nSlit,2.5\n\n" + text,
    "footer": lambda text: text + "\nEnd of data\nVoltage,700\n",
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n"),
    "trailing separators": lambda text: text.replace("\n", ",,\n"),
    "empty first column": lambda text: "," + text.replace("\n", "\n,"),
    "minus signs": lambda text: text.replace("-", "\u2212"),
}


@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
def test_dialects(write, dialect):
    assert_eem(read_matrices(write(dialect(csv(EEM)))))
    assert_spectra(read_spectra(write(dialect(csv(SPECTRA)))))
    assert_spectra(read_spectra(write(dialect(csv(COLUMNS)))))
    single = read_spectra(write(dialect(csv(COLUMNS[["río"]]))))
    assert_array_equal(single.data, X[[3]])
    assert_array_equal(single.axes, [NM])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode(write, encoding):
    assert_spectra(read_spectra(write(csv(COLUMNS), encoding=encoding)))


def test_code_page_warns_only_where_it_matters(write):
    assert_eem(read_matrices(write("Проба\n" + csv(EEM), encoding="cp1251")))
    with pytest.warns(AmbiguityWarning, match="encoding="):
        assert_spectra(read_spectra(write(csv(COLUMNS), encoding="cp1252")))
    assert_spectra(read_spectra(write(csv(COLUMNS), encoding="cp850"), encoding="cp850"))


def paired(axes):
    head = "".join(f"run3_ex_{ex:.2f},," for ex in EX) + "\n" + "nm,counts," * 5 + "\n"
    return head + "".join(
        "".join(f"{axes[j][i]},{X[j, i]}," for j in range(5)) + "\n" for i in range(len(NM))
    )


LAYOUTS = {
    "descending": csv(EEM.iloc[::-1, ::-1]),
    "units below the axis": csv(EEM, index_label="Em").replace("\n", "\nnm,,,,,\nGain 2,,,,,\n", 1),
    "dashes below the axis": csv(EEM).replace("\n", "\n-,-,-,-,-,-\n", 1),
    "zero in the corner": csv(EEM, index_label="0"),
    "no corner": csv(EEM, index_label=False),
    "spaces": csv(EEM).replace(",", "   "),
    "axis in labels": csv(EEM.rename(columns="Ex {:.0f} nm".format), index_label="Em"),
    "pairs": paired([NM] * 5) + "\nrun3_ex_250.00,\nSlit , 5.0\n",
    "total row": csv(EEM) + "Total,1,2,3,4,5\n",
    "remarks": csv(EEM.assign(remarks="checked")),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_matrix_layouts(write, text):
    assert_eem(read_matrices(write(text)))


def test_pairs_on_different_axes(write):
    with pytest.raises(ValueError, match="pair at column 7"):
        read_matrices(write(paired([NM, NM, NM, NM + 4, NM])))


def test_thousands(write):
    text = csv(EEM * 0 + 1234.5, sep=";").replace("1234.5", "1.234,5").replace(".0", "")
    assert_eem(read_matrices(write(text)), np.full((24, 5), 1234.5))


def test_missing_cells(write):
    holed = EEM.copy()
    holed.iloc[:3, -2:] = holed.iloc[-1, 0] = holed.iloc[7] = np.nan
    for spelling in ["", "NaN", "n/a"]:
        assert_eem(read_matrices(write(csv(holed, na_rep=spelling))), holed.to_numpy())
    for spelling in ["OVER", "9999.9"]:
        path = write(csv(holed, na_rep=spelling))
        assert_eem(read_matrices(path, na_values=spelling), holed.to_numpy())
    holed[270.0] = np.nan
    assert_eem(read_matrices(write(csv(holed))), holed.to_numpy())


@pytest.mark.parametrize("frame", [SPECTRA, COLUMNS], ids=["rows", "columns"])
def test_spectra_without_labels(write, frame):
    result = read_spectra(write(csv(frame, header=False, index=False)))
    assert_array_equal(result.data, X)
    assert (result.axes, result.names) == ((None,), ["1", "2", "3", "4", "5"])


def test_numbered_samples_are_not_the_axis(write):
    for names in (["1", "2", "3", "4", "5"], ["101", "102", "103", "104", "105"]):
        for frame in (SPECTRA.set_axis(names), SPECTRA.set_axis(names).T):
            result = read_spectra(write(csv(frame)))
            assert_array_equal(result.data, X)
            assert result.names == names


def test_descriptor_columns_are_not_signals(write):
    frame = SPECTRA.copy()
    frame.insert(0, "octane", 88.5)
    frame.insert(0, "kind", "test")
    assert_spectra(read_spectra(write(csv(frame))))


def test_a_file_per_spectrum(write, tmp_path):
    for name, row in [("s10", 2), ("s2", 1), ("s1", 0)]:
        write(csv(COLUMNS.iloc[:, [row]], header=False), f"{name}.txt")
    result = read_spectra(tmp_path)
    assert_array_equal(result.data, X[:3])
    assert result.names == ["s1", "s2", "s10"]
    write(csv(COLUMNS.iloc[1:, [0]]), "s11.txt")
    with pytest.raises(ValueError, match=r"s11\.txt: its channels differ"):
        read_spectra(tmp_path)


DAMAGE = {
    "text cell": lambda cells: [*cells[:-1], "ERR"],
    "garbled cell": lambda cells: [*cells[:-1], "1.2.3"],
    "infinite cell": lambda cells: [*cells[:-1], "1e999"],
    "cut short": lambda cells: cells[:-1],
    "cut to a label": lambda cells: cells[:1],
    "extra cell": lambda cells: [*cells, "7"],
    "all text": lambda cells: [cells[0], *["ERR"] * (len(cells) - 1)],
}


@pytest.mark.parametrize("line", [1, 3, -1])
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_is_never_read_past(write, damage, line):
    with pytest.raises(ValueError, match=r"a\.csv: "):
        read_matrices(write(edit(csv(EEM), line, damage)))
    for frame in (SPECTRA.set_axis([f"s{i}" for i in range(5)]), COLUMNS, COLUMNS[["río"]]):
        with pytest.raises(ValueError, match=r"a\.csv: "):
            read_spectra(write(edit(csv(frame), line, damage)))


@pytest.mark.parametrize("line", [1, 3, -1])
@pytest.mark.parametrize("cell", ["ERR", "4O2", "", "402"])
def test_damaged_axis(write, cell, line):
    for frame in (COLUMNS, COLUMNS[["río"]]):
        with pytest.raises(ValueError, match=r"a\.csv: "):
            read_spectra(write(edit(csv(frame), line, lambda cells: [cell, *cells[1:]])))


def test_error_locates_the_cell(write):
    with pytest.raises(ValueError, match=r"line 4, column 6 holds 'ERR'.*na_values="):
        read_matrices(write(edit(csv(EEM), 3, DAMAGE["text cell"])))


def test_ambiguity_names_the_argument_that_settles_it(write):
    def settle(read, text, **option):
        with pytest.raises(ValueError, match=f"{next(iter(option))}="):
            read(write(text), **option | {next(iter(option)): None})
        return read(write(text), **option).data.tolist()

    rows = [[0.3, 0.1, 0.4], [0.1, 0.5, 0.2], [0.6, 0.2, 0.5]]
    bare = csv(pd.DataFrame(rows), header=False, index=False)
    assert settle(read_spectra, bare, samples_in="rows") == rows
    grouped = "nm;a\n400;1,234\n401;2,500\n402;1,100\n"
    assert settle(read_spectra, grouped, decimal=",") == [[1.234, 2.5, 1.1]]
    assert settle(read_spectra, grouped, decimal=".") == [[1234, 2500, 1100]]
    assert settle(read_spectra, "1,5\n2,5\n1,25\n", decimal=",") == [[1.5], [2.5], [1.25]]
    uneven = "t,a,b\n0.1,0.5,0.3\n0.2,0.9,0.1\n0.7,0.4,0.2\n"
    assert settle(read_matrices, uneven, index=True) == [[[0.5, 0.3], [0.9, 0.1], [0.4, 0.2]]]
    rising = "0.1,0.2,0.4,0.9\n0.5,0.1,0.3,0.2\n0.2,0.6,0.1,0.3\n"
    assert settle(read_matrices, rising, header=False)[0][0] == [0.1, 0.2, 0.4, 0.9]
    twice = csv(EEM * 2) + "Second scan\n" + csv(EEM)
    assert settle(read_matrices, twice, lines=(27, None)) == [X.T.tolist()]
    assert settle(read_matrices, csv(EEM.sample(frac=1, random_state=0)), index=True) == [
        X.T.tolist()
    ]


def test_folder_pattern_and_list(write, tmp_path):
    files = [write(csv(EEM + i), f"run{i}.csv") for i in (10, 2, 1)]
    write("junk", "~$run1.xlsx")
    write("junk", "photo.png")
    for paths in (tmp_path, str(tmp_path / "run*.csv")):
        result = read_matrices(paths)
        assert result.names == ["run1", "run2", "run10"]
        assert_array_equal(result.data, [X.T + 1, X.T + 2, X.T + 10])
    assert read_matrices(files).names == ["run10", "run2", "run1"]
    with pytest.raises(FileNotFoundError, match="No file matches"):
        read_matrices(tmp_path / "*.dat")


@pytest.mark.parametrize(
    "odd", [EEM.set_axis(NM + 1), EEM.set_axis(EX + 5, axis=1), EEM.iloc[:, :4], EEM.iloc[2:]]
)
@pytest.mark.parametrize("position", [0, 2])
def test_other_axes_are_refused_by_name(write, tmp_path, odd, position):
    for i in range(3):
        write(csv(odd if i == position else EEM), f"s{i}.csv")
    with pytest.raises(ValueError, match=rf"s{position}\.csv: its \w+ differ"):
        read_matrices(tmp_path)


def test_run_lengths_may_differ(write, tmp_path):
    times = np.arange(24) / 8
    for i, n in enumerate([20, 24, 22]):
        write(csv(EEM.set_axis(times + 0.04 * (i == 2)).iloc[:n]), f"s{i}.csv")
    result = read_matrices(tmp_path)
    assert isinstance(result.data, list)
    assert_array_equal(result.data[2], X.T[:22])
    assert_array_equal(result.axes[0], times)
    assert [len(run) for run in result.data[pd.Series([True, False, True])]] == [20, 22]


def test_workbooks(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["measured twice"]}).to_excel(book, sheet_name="notes", index=False)
        COLUMNS.to_excel(book, sheet_name="spectra", startrow=2, startcol=1)
    assert_spectra(read_spectra(path))
    with pd.ExcelWriter(path, mode="a") as book:
        EEM.to_excel(book, sheet_name="eem")
    with pytest.raises(ValueError, match="sheet="):
        read_matrices(path)
    assert_eem(read_matrices(path, sheet="eem", decimal=","))


def test_size_limits(write, tmp_path):
    with pytest.raises(ValueError, match="max_bytes="):
        read_matrices(write(csv(EEM)), max_bytes=100)
    path = tmp_path / "a.xlsx"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(51_000_000))
    with pytest.raises(ValueError, match="unpacks to 51,000,000 bytes"):
        read_matrices(path)
    book = openpyxl.Workbook()
    book.active["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(ValueError, match=r"spans.*max_bytes="):
        read_matrices(path)


@pytest.mark.parametrize("text", ["", "only words\n", "PK\x03\x04 cut", "\x01\0\0\0\0\x02" * 9])
def test_unreadable_files(write, text):
    with pytest.raises(ValueError, match=r"a\.csv: "):
        read_matrices(write(text))


def test_missing_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_spectra(write("PK\x03\x04"))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("inf", "line 1, column 1"),
        ("#DIV/0!", "line 1, column 1"),
        ("about 1.5", "line 1 has 2 cells"),
    ],
)
def test_damaged_first_value_is_no_header(write, cell, message):
    with pytest.raises(ValueError, match=message):
        read_spectra(write(f"{cell}\n2.5\n1.5\n3.5\n1.0\n"))
