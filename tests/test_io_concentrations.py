"""Matching concentrations to samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fomlearn.io import match_concentrations, read_matrices

TABLE = pd.DataFrame({"name": ["std 2", "std 1"], "Cu": [2.5, 1.0], "Ni": [0.0, 0.75]})
NAMES = ["std 1", "std 2"]
EXPECTED = pd.DataFrame({"Cu": [1.0, 2.5], "Ni": [0.75, 0.0]}, index=NAMES)


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.set_index("name"),
        TABLE.astype(str),
        TABLE[["Cu", "name", "Ni"]].assign(note="ok"),
        TABLE.assign(name=[" STD 2.csv", "Std 1.CSV"]),
        TABLE.set_axis([7, 3]),
    ],
)
def test_frames(table):
    pd.testing.assert_frame_equal(match_concentrations(NAMES, table), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(),
        TABLE.to_csv(index=False, sep=";", decimal=","),
        "Batch,12\n\nname,Cu,Ni\n,mg/L,mg/L\nstd 2,2.5,0\nstd 3,9,9\nstd 1,1,0.75\nEnd\n",
    ],
)
def test_files(tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    pd.testing.assert_frame_equal(match_concentrations(NAMES, tmp_path / "c.csv"), EXPECTED)


def test_numbered_samples(tmp_path):
    table = pd.DataFrame({"id": [2, 1], "Cu": [1.0, 2.0]})
    table.to_excel(tmp_path / "c.xlsx", index=False)
    for source in (table, table.set_index("id")["Cu"].rename_axis(None), tmp_path / "c.xlsx"):
        assert match_concentrations(["001", "002"], source)["Cu"].tolist() == [2, 1]


def test_order_counts_only_without_any_names(tmp_path):
    (tmp_path / "y.txt").write_text("3\n1\n2.5\n")
    assert_array_equal(match_concentrations(["1", "2", "3"], tmp_path / "y.txt"), [[3], [1], [2.5]])
    with pytest.raises(ValueError, match="no column"):
        match_concentrations(["a", "b", "c"], tmp_path / "y.txt")


@pytest.mark.parametrize(
    ("names", "table", "options", "message"),
    [
        (["std 1", "std2"], TABLE, {}, r"missing for 'std2' \(the table has 'std 2'\).*unknowns="),
        (["std 1", "std2"], TABLE, {"unknowns": True}, "no sample is called 'std 2'"),
        ([*NAMES, "std 3"], TABLE, {"unknowns": "river*"}, "missing for 'std 3'"),
        (NAMES, TABLE.assign(Cu=[np.nan, 1]), {}, "missing for 'std 2'"),
        (NAMES, TABLE.assign(Cu=["<0.1", 1]), {}, "Cu of 'std 2' is '<0.1'"),
        (NAMES, pd.concat([TABLE, TABLE[:1]]), {}, "repeated in the table: 'std 2'"),
        (["std 1", "std 1"], TABLE, {}, "repeated among the samples: 'std 1'"),
        (NAMES, TABLE.assign(made_from=NAMES), {}, "name_column="),
        (NAMES, TABLE, {"name_column": "id"}, "no column 'id'"),
    ],
)
def test_refusals(names, table, options, message):
    with pytest.raises(ValueError, match=message):
        match_concentrations(names, table, **options)


def test_name_column():
    result = match_concentrations(NAMES, TABLE.assign(made_from=NAMES), name_column="name")
    pd.testing.assert_frame_equal(result, EXPECTED)


@pytest.mark.parametrize("names", [[*NAMES, "well 1"], ["1", "2", "3"]])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_one_folder_of_standards_unknowns_and_table(tmp_path, names, suffix):
    for i, name in enumerate(names):
        (tmp_path / f"{name}.csv").write_text(f",250,260,270\n1,{i},7,2\n2,4,1,5\n3,2,8,3\n")
    table, path = TABLE.assign(name=names[1::-1]), tmp_path / f"table.{suffix}"
    (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
    samples = read_matrices(tmp_path)
    assert samples.names == names
    for unknowns in (True, names[2][:-1] + "[13]", names[2:]):
        y = match_concentrations(samples, path, unknowns=unknowns)
        assert_array_equal(y, [[1, 0.75], [2.5, 0], [np.nan, np.nan]])
    assert samples.data[y.notna().all(axis=1)][:, 0, 0].tolist() == [0, 1]
