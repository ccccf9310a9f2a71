"""Files as instruments write them, against a parse that is told where the numbers are."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fomlearn.io import match_concentrations, read_matrices, read_spectra

# encoding, separator, line of the column axis, first line of signals (from 0), shape
MATRICES = {
    "aqualog.dat": ("ascii", "\t", 0, 3, (250, 113)),
    "cary.csv": ("latin-1", ",", 0, 2, (186, 47)),
    "hitachi.txt": ("ascii", "\t", 36, 37, (176, 51)),
    "plain_eem.csv": ("ascii", ",", 0, 1, (104, 46)),
    "chemstation.csv": ("utf-16", ",", 0, 1, (100, 241)),
}


@pytest.mark.parametrize("resaved", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_matrices(data_folder, tmp_path, name, resaved):
    encoding, sep, top, start, shape = MATRICES[name]
    path = data_folder / "exports" / name
    lines = [line.split(sep) for line in path.read_text(encoding).splitlines()]
    grid = np.array([[float(c) for c in line if c] for line in lines[start : start + shape[0]]])
    if name == "cary.csv":
        values, columns = grid[:, 1::2], [float(c.split("_")[-1]) for c in lines[top] if c]
    else:
        values, columns = grid[:, 1:], [float(c) for c in lines[top][1:]]
    if resaved:  # as a spreadsheet with German settings would
        path, width = tmp_path / name, max(map(len, lines))
        text = "\n".join(";".join(line + [""] * (width - len(line))) for line in lines)
        path.write_text(text.replace(".", ","), "utf-8-sig")

    result = read_matrices(path)
    assert result.data.shape == (1, *shape)
    assert_array_equal(result.data[0], values[:, np.argsort(columns)])
    assert_array_equal(result.axes[0], grid[:, 0])
    assert_array_equal(result.axes[1], sorted(columns))


def test_spectra_without_axes(data_folder):
    x, y = (data_folder / "exports" / f"mvc1_{part}cal.txt" for part in "XY")
    spectra = read_spectra(x)
    assert spectra.data.shape == (12, 64)
    assert spectra.axes == (None,)
    assert_array_equal(spectra.data, np.loadtxt(x).T)
    assert_array_equal(read_spectra(y).data, np.loadtxt(y)[:, None])
    assert_array_equal(match_concentrations(spectra, y), np.loadtxt(y)[:, None])
