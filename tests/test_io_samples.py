"""Sample sheets: replicates, roles, days, dilutions, units and censored values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fomlearn.exceptions import AmbiguityWarning
from fomlearn.io import match_concentrations, read_samples, read_spectra

NM = np.arange(250, 262, 2)
BAND = np.array([0.1, 0.4, 0.9, 1.0, 0.5, 0.2])


@pytest.fixture
def read(tmp_path):
    """Write a file per name and a sheet beside them, and read both."""

    def read(names, sheet, reader=read_samples, **options):
        for i, name in enumerate(names.split(",")):
            frame = pd.DataFrame({"nm": NM, "Abs": BAND + i})
            frame.to_csv(tmp_path / f"{name}.txt", index=False)
        (tmp_path / "sheet.csv").write_text(sheet.replace("|", "\n"), "utf-8")
        signals = tmp_path if reader is read_samples else read_spectra(tmp_path)
        return reader(signals, tmp_path / "sheet.csv", **options)

    return read


SHEET = (
    "No,Sample,Type,Day,Vial,Cu (mg/L),Dilution factor|1,blank,Blank,1,11,,|2,std1,Std,1,12,0.5,1"
    "|3,std2,Standard,2,13,2 g/m3,|4,qc,QC,2,14,1500 ug/L,2|5,river,Sample,2,15,,1:10"
    "|6,well,Unknown,2,16,<LOD,5x"
)
FILES = "blank,qc,river_1,river_2,std1_1,std1_2,std2,well"


def test_whole_sheet(read, tmp_path):
    samples = read(FILES, SHEET)
    assert samples.names == FILES.split(",")
    assert samples.groups.tolist() == [name.split("_")[0] for name in samples.names]
    assert_array_equal(samples.y["Cu"], [0, 1.5, np.nan, np.nan, 0.5, 0.5, 2, np.nan])
    assert samples.day.tolist() == list("12221122")
    assert samples.dilution.tolist() == [1, 2, 10, 10, 1, 1, 1, 5]
    assert samples.censored["Cu"].tolist() == [""] * 7 + ["<LOD"]
    assert (samples.units, samples.signal_unit) == ({"Cu": "mg/L"}, "absorbance")
    assert samples.left_out == ["the sample sheet's columns 'No', 'Vial'"]
    assert samples.blanks.names == ["blank"]
    assert samples.samples.roles.tolist() == ["validation", *["unknown"] * 3]
    standards = samples.standards
    assert_array_equal(standards, BAND + np.array([[4], [5], [6]]))
    assert [p.stem for p in standards.sources] == ["std1_1", "std1_2", "std2", "sheet"]
    assert samples.to_frame().loc["qc"].tolist() == ["validation", "qc", "2", 2, 1.5]
    assert len(samples.select("standard", "blank")) == 4
    pd.testing.assert_frame_equal(read_samples(tmp_path).to_frame(), samples.to_frame())
    frame = pd.read_csv(tmp_path / "sheet.csv")
    pd.testing.assert_frame_equal(read_samples(tmp_path, frame).to_frame(), samples.to_frame())
    with pytest.raises(ValueError, match="no role 'std'"):
        samples.select("std")


@pytest.mark.parametrize(
    ("names", "sheet", "groups"),
    [
        ("a_1,a_2,b-01,b-02", "name,Cu|a,1|b,2", "a a b b"),
        ("a,a (2),b rep1,b rep2", "name,Cu|a,1|b,2", "a a b b"),
        ("s1a,s1b,s2a,s2b", "name,Cu|s1,1|s2,2", "s1 s1 s2 s2"),
        ("s1_1,s1_2,s2_1,s2_2", "name,Cu|s1_1,1|s1_2,1|s2_1,2|s2_2,2", "s1 s1 s2 s2"),
        ("a_1,a_2,b_1,b_2", "name,rep,Cu|b,2,2|a,1,1|a,2,1|b,1,2", "a a b b"),
        ("k,l,m,n", "name,group,Cu|k,x,1|l,x,1|m,y,2|n,,2", "x x y n"),
        ("k,l,m,n", "File,Sample,Cu|k.txt,x,1|l.txt,x,1|m.txt,y,2|n.txt,y,2", "x x y y"),
        ("std_1,std_2,std_3,std_4", "name,Cu|std_1,1|std_2,1|std_3,2|std_4,2", None),
        ("s1_1,s1_2,s2_1,s2_2", "name,Cu|s1_1,1|s1_2,1|s2_1,2|s2_2,3", "s1 s1 s2_1 s2_2"),
    ],
)
def test_replicates(read, names, sheet, groups):
    expected = groups.split() if groups else names.split(",")
    samples = read(names, sheet)
    assert samples.groups.tolist() == expected
    assert samples.y["Cu"].tolist()[:3] == [1, 1, 2]
    assert read(names, sheet, match_concentrations).attrs["groups"] == expected


def test_a_numbered_neighbour_is_no_replicate(read):
    samples = read("a,a_10,b", "name,Cu|a,1|b,2", unknowns=True)
    assert samples.roles.tolist() == ["standard", "unknown", "standard"]


@pytest.mark.parametrize("reader", [read_samples, match_concentrations])
@pytest.mark.parametrize(
    ("sheet", "unit"),
    [
        ("name,Cu|a,500 ug/L|b,1 mg/l|c,2mg L-1", "mg/L"),
        ("name,Cu,Unit|a,500,µg/L|b,1,MG/L|c,2,mg/L", "mg/L"),
        ("name,Cu,Cu unit|a,0.5,mM|b,1,mM|c,0.002,mol/L", "mM"),
        ('name;Cu|a;"0,5 ppm"|b;1 ppm|c;2000 ppb', "ppm"),
        ("name,Cu|unit,ng/mL|a,0.5|b,1|c,2", "ng/mL"),
        ("name,Cu [%]|A.SPC,0.5|b.sp,1|c.D,2", "%"),
    ],
)
def test_units(read, reader, sheet, unit):
    result = read("a,b,c", sheet, reader)
    y, units = (
        (result.y, result.units) if reader is read_samples else (result, result.attrs["units"])
    )
    assert_array_equal(y, [[0.5], [1], [2]])
    assert [*units.values()] == [unit]


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("name,Cu|a,1 mM|b,1 mg/L|c,2 mg/L", "1 mM, which cannot be converted"),
        ("name,Cu|a,500 ug/L|b,1|c,2", "without a unit"),
        ("name,Cu|a,about 1|b,1|c,2", "'about 1', which is not a number"),
        ("name,Cu,Ni|a,1,~1|b,1,~2|c,2,~3", "'~1', which is not a number"),
        ("name,Cu|a,n.d.|b,1|c,2", "censored value.*censored='unknown'"),
        ("name,Cu,Ni|a,1,|b,1,2|c,2,3", "no concentration of 'Ni'. Write 0"),
        ("name,Cu|a,1|b,1", "missing for 'c'.*unknowns="),
        ("name,Vial|a,1|b,2|c,3", "no concentrations.*analytes="),
        ("name,role,Cu|a,std,1|b,stdandard,1|c,qc,2", "role of 'b'"),
        ("name,role,Cu|a,std,1|b,,1|c,qc,2", "no role"),
        ("name,role,Cu|a,std,1|b,blank,1|c,qc,2", "is a blank but"),
        ("name,role,Cu|a,std,1|b,std,2|c,qc,", "validation sample but"),
        ("name,role,Cu,dil|a,std,1,10|b,std,2,|c,qc,1,", "before or after diluting"),
        ("name,Cu,dilution|a,1,|b,2,|c,,0", "dilution of 'c'"),
        ("name,Cu,day|a,1,1|b,2,|c,,2", "'day' is empty for 'b'"),
        ("name,Cu|a,1|a,2|b,2|c,3", "repeated in the table"),
    ],
)
def test_refusals(read, sheet, message):
    with pytest.raises(ValueError, match=rf"sheet\.csv: .*{message}"):
        read("a,b,c", sheet)


@pytest.mark.parametrize("cell", ["<LOD", "< 0.05", "n.d.", "ND", "BLQ", "not detected"])
def test_censored_values(read, cell):
    sheet = f"name,Cu|a,{cell}|b,1|c,2"
    with pytest.raises(ValueError, match="censored="):
        read("a,b,c", sheet, match_concentrations)
    for choice, value, role in [("zero", 0, "standard"), ("unknown", np.nan, "unknown")]:
        y = read("a,b,c", sheet, match_concentrations, censored=choice)
        samples = read("a,b,c", sheet, censored=choice)
        assert_array_equal([y["Cu"], samples.y["Cu"]], [[value, 1, 2]] * 2)
        assert (samples.roles[0], samples.censored["Cu"]["a"]) == (role, cell)


def test_a_value_above_the_range_is_never_zero(read):
    with pytest.raises(ValueError, match="above a limit"):
        read("a,b,c", "name,Cu|a,>10|b,1|c,2", censored="zero")


def test_doubtful_sheets_are_told(read):
    with pytest.warns(AmbiguityWarning, match="missing for 'a'.*Write 0"):
        read("a,b,c", "name,Cu,Ni|a,1,|b,1,2", match_concentrations, unknowns=True)
    sheet = "No,name,NO,Dilution|1,a,1,1|2,b,2,1|3,c,3,10"
    with pytest.warns(AmbiguityWarning, match="not be corrected for dilution"):
        assert list(read("a,b,c", sheet, match_concentrations)) == ["NO"]
    with pytest.warns(AmbiguityWarning, match="counts as a validation sample"):
        assert read("a,b,c", sheet).standards.names == ["a", "b"]
    with pytest.warns(AmbiguityWarning, match="lists 'd'"):
        read("a,b,c", "name,Cu|a,1|b,2|c,|d,4")
    with pytest.warns(AmbiguityWarning, match="write 10, not 0.1"):
        read("a,b,c", "name,Cu,dilution|a,1,|b,2,|c,,0.1")


def test_analytes_can_be_named(read):
    samples = read("a,b,c", "name,Cu,pH,Temp|a,1,7,20|b,2,6,21|c,3,7,22", analytes=["Cu", "Temp"])
    assert list(samples.y) == ["Cu", "Temp"]
    assert "'pH'" in samples.left_out[0]


@pytest.mark.parametrize(
    "text",
    [
        "concentration,signal|0,0.1|1,2.2|2,4.1|,3.5",
        "x,y|0,0.1|1,2.2|2,4.1|,3.5",
        "Run 7||Peak area;Cu (mg/L)|0,1;0|2,2;1|4,1;2|3,5;",
        "Sample,Quinine,RT,Area|,mg/L,min,|a,0,3.1,0.1|b,1,3.1,2.2|c,2,3.2,4.1|d,,3.1,3.5|Mean,1,,2",
        "conc\tA254|0\t0.1|1\t2.2|2\t4.1|\t3.5",
    ],
)
def test_plain_table(tmp_path, text):
    (tmp_path / "a.csv").write_text(text.replace("|", "\n"))
    samples = read_samples(tmp_path / "a.csv")
    assert samples.standards.X.tolist() == [[0.1], [2.2], [4.1]]
    assert_array_equal(samples.standards.y, [[0], [1], [2]])
    assert samples.samples.X.tolist() == [[3.5]]
    assert samples.sources == [tmp_path / "a.csv"]


def test_plain_table_is_no_spectrum(tmp_path):
    (path := tmp_path / "a.csv").write_text("conc,signal\n0,0.1\n1,2.2\n2,4.1\n3,6.3\n")
    result = read_spectra(path)
    assert result.data.shape == (4, 1)
    assert match_concentrations(result, path)["conc"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "conc,rep 1,rep 2|1,1.1,1.2|2,2.1,2.2|,1.5,",
        "conc,replicate,area|1,1,1.1|1,2,1.2|2,1,2.1|2,2,2.2|,1,1.5",
        "name,conc,area|a,1,1.1|a,1,1.2|b,2,2.1|b,2,2.2|c,,1.5",
    ],
)
def test_replicates_in_a_plain_table(tmp_path, text):
    (tmp_path / "a.csv").write_text(text.replace("|", "\n"))
    samples = read_samples(tmp_path / "a.csv")
    assert samples.X.ravel().tolist() == [1.1, 1.2, 2.1, 2.2, 1.5]
    assert np.unique(samples.groups, return_inverse=True)[1].tolist() == [0, 0, 1, 1, 2]


def test_choice_of_signal(tmp_path):
    (path := tmp_path / "a.csv").write_text("conc,area,height\n1,10,3\n2,21,5\n3,29,8\n")
    with pytest.raises(ValueError, match="signal="):
        read_samples(path)
    samples = read_samples(path, signal="height")
    assert (samples.X.ravel().tolist(), list(samples.y)) == ([3, 5, 8], ["conc"])


def test_matrices_are_never_taken_for_replicate_spectra(tmp_path):
    table = pd.DataFrame({"name": ["a", "b"], "Cu": [1, 2]})
    matrix = pd.DataFrame(np.outer(BAND, [1, 3, 2]), NM, [300, 310, 320])
    for name in "ab":
        matrix.to_csv(tmp_path / f"{name}.csv")
    assert read_samples(tmp_path, table).X.shape == (2, 6, 3)
    for name in "ab":
        matrix.to_csv(tmp_path / f"{name}.csv", header=False)
    with pytest.raises(ValueError, match="read_matrices or read_spectra"):
        read_samples(tmp_path, table)


@pytest.mark.parametrize(
    "text",
    [
        "name,{axis},Cu,role|a,{1},1,standard|b,{2},2,standard|c,{5},5,standard|d,{2},3,qc",
        "Cu,{axis}|1,{1}|2,{2}|5,{5}",
        "{axis},Cu|{1},1|{2},2|{5},5",
    ],
)
def test_sheet_beside_the_spectra(tmp_path, text):
    rows = [",".join(map(str, k * BAND)) for k in range(6)]
    text = text.format(*rows, axis=",".join(map(str, NM)))
    (tmp_path / "a.csv").write_text(text.replace("|", "\n"))
    standards = read_samples(tmp_path / "a.csv").standards
    assert_array_equal(standards.X, np.outer([1, 2, 5], BAND))
    assert standards.y.to_dict("list") == {"Cu": [1, 2, 5]}


def test_table_of_peaks(tmp_path):
    rows = [f"{c},{c},3.1{i},{2 * c + i / 4},0.1" for c in (1, 2, 3) for i in range(3)]
    (tmp_path / "a.csv").write_text("\n".join(["Standard,Conc,RT,Area,Width", *rows]))
    samples = read_samples(tmp_path / "a.csv")
    assert (samples.X.shape, list(samples.y), len(set(samples.groups))) == ((9, 1), ["Conc"], 3)
    assert "'RT', 'Width'" in samples.left_out[0]
