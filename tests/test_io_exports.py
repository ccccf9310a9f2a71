"""Files as instruments write them, against a parse that is told where the numbers are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fomlearn.io import match_concentrations, read_matrices, read_samples, read_spectra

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


@pytest.mark.parametrize(
    ("name", "shape", "point", "value"),
    [
        ("avantes.ttt", (1, 401), 300, 3.1487),
        ("renishaw.txt", (1, 4064), 3200.07, 299.229),
        ("labcalc.dx", (1, 3435), 249.741, 0.971056),
        ("pe1800.dx", (1, 3301), 4000, 1.016),
        ("ocean.jdx", (1, 3648), 176.36, 32822.795),
        ("craic.spc", (1, 3761), 280.11, 13.3999),
        ("opus.0", (1, 1816), 4000.116, 0.90603),
        ("varian.cdf", (1, 1302), 0, -7.6294e-6),
        ("dataset.mat", (20, 426), 2210.06, 9.12026e-5),
    ],
)
def test_spectra(data_folder, tmp_path, name, shape, point, value):
    (tmp_path / "renamed.csv").write_bytes((data_folder / "exports" / name).read_bytes())
    result = read_spectra(tmp_path / "renamed.csv")
    at = abs(result.axes[0] - point).argmin()
    assert result.data.shape == shape
    assert_allclose([result.axes[0][at], result.data[0, at]], [point, value], rtol=1e-5)


def test_other_matrices(data_folder):
    folder = data_folder / "exports"
    stacked = np.loadtxt(folder / "shimadzu.txt")[:, 1].reshape(45, 181)
    assert_array_equal(read_matrices(folder / "shimadzu.txt").data, [stacked.T])
    scans = read_matrices(folder / "edinburgh.txt")
    assert (scans.data.shape, np.isnan(scans.data).sum()) == ((1, 19, 2), 5)
    masses = read_matrices(folder / "hp_ms.cdf").data[0]
    assert (len(masses), masses.sum()) == (621, 55_492_205)
    run = read_matrices(folder / "agilent.uv")
    assert (run.data.shape, run.axes[1][10], run.unit) == ((1, 1944, 101), 220, "mAU")
    assert_allclose(run.data[0, 0, 10], -4.08602, rtol=1e-5)


def test_validation_study(data_folder):
    samples = read_samples(data_folder / "nicotinamide.csv")
    assert (len(samples.standards), len(samples.samples), len(set(samples.day))) == (12, 27, 3)
