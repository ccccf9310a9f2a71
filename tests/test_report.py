import base64
import re
import sys
import warnings
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import fomlearn
from fomlearn import datasets, metrics
from fomlearn.exceptions import ModelWarning, NoiseWarning
from fomlearn.noise import NoiseEstimate
from fomlearn.report import _html, write_report

DASH = "\N{EN DASH}"
SPECTRA = datasets.make_spectra(20, 8, signal_std=0.02, random_state=0)
CUBES = datasets.make_multilinear((14, 12), 10, 4, n_interferents=1, random_state=0)


class Page(HTMLParser):
    """A report's text, tags, pictures and tables."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.images, self.tables, self._in_cell = "", set(), [], [], False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._in_cell = tag in ("td", "th")
        if tag == "img":
            self.images.append(dict(attrs))
        elif tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif self._in_cell:
            self.tables[-1][-1].append("")

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.tables[-1][-1][-1] += data

    def table(self, corner, analyte=0):
        head, *rows = [table for table in self.tables if table[0][0] == corner][analyte]
        return pd.DataFrame(rows, columns=head).set_index(corner)


@pytest.fixture
def report(tmp_path):
    return lambda *args, **options: Page(write_report(tmp_path / "r.html", *args, **options))


@pytest.fixture
def unrendered(monkeypatch):
    """Plots are drawn on their axes but not turned into pixels, which takes most of the time."""
    monkeypatch.setattr(Figure, "savefig", lambda *args, **options: None)


@pytest.fixture(scope="module")
def pls():
    return fomlearn.PLSRegressor().fit(SPECTRA.X_cal, SPECTRA.y_cal)


def test_numbers_and_decisions_are_the_models(report, pls, unrendered):
    y = np.array([-0.02, 0.02, 0.3, 0.5, 0.7, 0.9, 1.2, 0.4])
    X = SPECTRA.X_test + np.outer(y - SPECTRA.y_test, SPECTRA.spectra[0])
    X[7, 80:] += 0.5
    blanks = SPECTRA.X_test - np.outer(SPECTRA.y_test, SPECTRA.spectra[0])
    y[2] = np.nan
    page = report(pls, X, y, standards=(SPECTRA.X_cal, SPECTRA.y_cal), blanks=blanks, unit="mM")
    fom, rows = pls.figures_of_merit(X[:7]), page.table("#")
    assert rows["Decision"].tolist() == [
        "Not detected",
        "Detected, below LOQ",
        *["Quantified"] * 4,
        "Quantified, above the top standard",
        "Outlier: no result",
    ]
    assert set(rows.iloc[7, 2:-1]) == {DASH}
    assert page.table("Analyte").iloc[0, 1:].tolist() == ["5", "1", "1", "1"]
    assert_allclose(rows["Concentration"][:7].astype(float), fom.prediction, atol=5e-4)
    assert_allclose(rows.iloc[:7, 3].astype(float), fom.interval()[1] - fom.prediction, atol=5e-4)
    limits = rows[["Critical level", "LOD", "LOQ"]][:7].astype(float).T
    assert_allclose(limits, [fom.critical_level, fom.lod, fom.loq], rtol=5e-3)

    named = fomlearn.detection.limits_table(pls, X[:7], blanks=blanks)
    assert page.table("Definition").index.tolist() == named["limit"].tolist()
    assert_allclose(page.table("Definition")["LOD"].astype(float), named["lod"], rtol=5e-3)
    assert page.table("Figure")["Value"]["Components"] == "3"

    trueness, used = page.table("Measure")["Value"], ~np.isnan(y[:7])
    pair = y[:7][used], fom.prediction[used]
    assert (trueness["Samples compared"], trueness["Outliers left out"]) == ("6", "1")
    error = float(trueness["Root mean square error (RMSEP)"])
    assert error == pytest.approx(metrics.rmsep(*pair), rel=5e-3)
    test = metrics.joint_test(*pair, prediction_std=fom.std[used])
    assert trueness.iloc[-1].startswith(f"p = {test.pvalue:.2g}")
    assert "Concentrations are in mM" in page.text
    assert f"fomlearn {fomlearn.__version__}" in page.text


def test_names_stay_text_and_the_file_stands_alone(report):
    odd = '<u a="1">&amp; $^$ é'
    model = fomlearn.PARAFACCalibrator().fit(CUBES.X_cal, pd.Series(CUBES.y_cal, name=odd))
    names = [f"{odd}{i}" for i in range(4)]
    before = plt.get_fignums()
    page = report(model, CUBES.X_test, names=names, title=odd, unit=odd)
    assert page.table("#")["Sample"].tolist() == names
    assert page.table("Analyte").index.tolist() == [odd]
    assert page.images[-1]["alt"].endswith(f"{names[0]}.")
    assert not page.tags & {"u", "script", "link", "a"}
    assert len(page.images) == 4
    for image in page.images:
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert plt.get_fignums() == before


def _case(name):
    """Standards, their concentrations, test signals and references for an estimator."""
    if name in ("MCRALSCalibrator", "PARAFAC2Calibrator", "AugmentedPARAFACCalibrator"):
        shape = (40, 8, 7) if name.startswith("Aug") else (40, 20)
        data = datasets.make_chromatograms(shape, 8, 4, spectra="broad", random_state=0)
        cal, test = ([run[: 40 - i] for i, run in enumerate(X)] for X in (data.X_cal, data.X_test))
        return cal, data.Y_cal, test, data.Y_test
    if name == "UnivariateCalibrator":
        return [[0.1], [1.1], [1.9], [3.0]], [0, 1, 2, 3], [[1], [2.1], [2.5]], [1, 2, 2.6]
    if name in ("NPLS", "UPLSRBL", "PARAFACCalibrator"):
        return CUBES.X_cal, CUBES.Y_cal, CUBES.X_test, CUBES.Y_test
    step = 20 if name == "ILSRegressor" else 1
    return SPECTRA.X_cal[:, ::step], SPECTRA.Y_cal, SPECTRA.X_test[:, ::step], SPECTRA.Y_test


@pytest.mark.parametrize(
    ("name", "n_plots"),
    {
        "PLSRegressor": 3 * 7,
        "PCRRegressor": 3 * 7,
        "ILSRegressor": 3 * 5,
        "CLSRegressor": 3 * 6 + 1,
        "UnivariateCalibrator": 5,
        "NPLS": 2 * 7 + 1,
        "UPLSRBL": 2 * 7 + 1,
        "PARAFACCalibrator": 2 * 7 + 1,
        "MCRALSCalibrator": 2 * 7 + 1,
        "PARAFAC2Calibrator": 2 * 7 + 1,
        "AugmentedPARAFACCalibrator": 2 * 7 + 1,
    }.items(),
)
def test_every_estimator(report, unrendered, name, n_plots):
    X_cal, y_cal, X, y = _case(name)
    model = getattr(fomlearn, name)().fit(X_cal, y_cal)
    page = report(model, X, y, standards=(X_cal, y_cal))
    assert len(page.images) == n_plots
    assert not re.search(r"\bnan\b|Not drawn", page.text)
    for i, expected in enumerate(model.predict(X).reshape(len(X), -1).T):
        assert_allclose(page.table("#", i)["Concentration"].astype(float), expected, atol=0.005)
    single = report(model, X[:1], y[:1])
    assert (
        single.table("#")["Concentration"].tolist() == page.table("#")["Concentration"][:1].tolist()
    )
    assert "at least 3 samples" in single.text


@pytest.mark.filterwarnings("ignore:Predictions of analyte")
def test_search_over_a_pipeline_with_frames(report, unrendered):
    pipe = make_pipeline(StandardScaler(), fomlearn.PLSRegressor())
    search = GridSearchCV(pipe, {"plsregressor__n_components": [2, 3]}, scoring=metrics.lod_scorer)
    X_cal, X = (pd.DataFrame(X).add_prefix("nm") for X in (SPECTRA.X_cal, SPECTRA.X_test))
    search.fit(X_cal, SPECTRA.y_cal)
    X.index = list("abcdefgh")
    page = report(search, X, standards=(X_cal, SPECTRA.y_cal), signal_std=0.05, n_replicates=2)
    lod = fomlearn.figures_of_merit(search, X, 0.05, n_replicates=2).lod
    assert_allclose(page.table("#")["LOD"].astype(float), lod, rtol=5e-3)
    assert page.table("#")["Sample"].tolist() == list("abcdefgh")
    steps = page.table("Step")
    assert steps["Method"].tolist() == ["GridSearchCV", "StandardScaler", "PLSRegressor"]
    assert "plsregressor__n_components=3), scoring=lod_scorer" in steps["Settings"]["Search"]
    assert "noise in the raw signal was taken as known" in page.text
    assert "mean of 2 independent readings" in page.text
    assert "model's own noise setting" in page.text


@pytest.mark.parametrize(
    ("signal_std", "words"),
    [
        (None, "misses the standards' concentrations"),
        (0.02, "known: it has a standard deviation of 0.0200"),
        (np.full(100, 0.02), "own size in each channel"),
        (NoiseEstimate(0.02, dof=19), "measured, with 19 degrees of freedom"),
        (NoiseEstimate(np.full(100, 0.02), factors=0.02 * np.eye(100)), "correlated"),
        ("residuals", "leaves unexplained"),
    ],
)
def test_noise_in_words(report, unrendered, signal_std, words):
    model = fomlearn.PLSRegressor(signal_std=signal_std, alpha=0.01)
    text = report(model.fit(SPECTRA.X_cal, SPECTRA.y_cal), SPECTRA.X_test).text
    assert words in text
    assert "probability of 1% (false positive)" in text


def test_unknown_limits_give_no_decision(report):
    with pytest.warns(NoiseWarning):
        line = fomlearn.UnivariateCalibrator(fit_intercept=False).fit([[2.0]], [1.0])
    page = report(line, [[1.0]], [0.5], standards=([[2.0]], [1.0]))
    row = page.table("#").iloc[0]
    assert row[["Decision", "Concentration", "LOD"]].tolist() == [
        "No decision: limits unknown",
        "0.500",
        DASH,
    ]
    assert f"Calibration: {line.warnings_[0]}" in page.text
    assert "too few standards" in page.text
    assert "Not drawn: Probability of detection" in page.text
    assert not re.search(r"\bnan\b", page.text)


def test_only_outliers(report):
    model = fomlearn.PARAFACCalibrator().fit(CUBES.X_cal, CUBES.y_cal)
    X = CUBES.X_test + np.random.default_rng(0).normal(0, 0.3, CUBES.X_test.shape)
    with pytest.warns(ModelWarning, match="could not be resolved") as caught:
        page = report(model, X, CUBES.y_test)
    assert page.text.count(str(caught[0].message)) == 1
    assert set(page.table("#")["Decision"]) == {"Outlier: no result"}
    assert page.table("Measure")["Value"].tolist() == ["0", "4"]
    assert "IUPAC, per sample" not in page.table("Definition").index
    assert not any("Predicted against" in image["alt"] for image in page.images)


def test_warnings_of_other_packages_are_kept(report, unrendered):
    def grumble(X):
        warnings.warn("lamp <old>", stacklevel=1)
        return X

    pipe = make_pipeline(FunctionTransformer(grumble), fomlearn.PLSRegressor())
    with pytest.warns(UserWarning, match="lamp"):
        page = report(pipe.fit(SPECTRA.X_cal, SPECTRA.y_cal), SPECTRA.X_test)
    assert page.text.count("Results: lamp <old>") == 1


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 0.0123, "0.123"),
        (-0.0001, 0.02, "0.000"),
        (12345.6, 230, "12350"),
        (12345.6, np.nan, "12346"),
        (120.0, np.nan, "120"),
        (1.234e-9, 0, "1.23e-09"),
        (1.234567e-6, 2.3e-10, "1.23457e-06"),
        (np.inf, np.nan, "infinite"),
    ],
)
def test_rounding(value, error, text):
    assert _html.number(value, error) == text


def test_the_manuals_examples(tmp_path, monkeypatch, unrendered):
    manual = (Path(__file__).parents[1] / "docs" / "reporting.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert len(examples[0].splitlines()) <= 10
    monkeypatch.chdir(tmp_path)
    Path("eems").mkdir()
    names = [f"std{i}" for i in range(10)] + [f"river{i}" for i in range(4)]
    for name, eem in zip(names, [*CUBES.X_cal, *CUBES.X_test]):
        pd.DataFrame(eem, range(300, 314), range(250, 262)).to_csv(f"eems/{name}.csv")
    pd.DataFrame({"sample": names[:10], "quinine": CUBES.y_cal}).to_csv(
        "eems/concentrations.csv", index=False
    )
    exec("".join(examples), {})
    plt.close("all")
    rows = Page(Path("report.html")).table("#")
    assert rows["Sample"].tolist() == names[10:]
    assert_allclose(rows["Concentration"].astype(float), CUBES.y_test, atol=0.02)


def test_bad_arguments_write_nothing(tmp_path, pls):
    for options, message in (
        ({"names": ["a"]}, "each of 8 samples"),
        ({"y": [1, 2]}, "each of 8 samples"),
        ({"standards": SPECTRA.X_cal}, "pair"),
        ({"standards": (SPECTRA.X_cal, SPECTRA.y_test)}, "each of 20 samples"),
        ({"standards": (SPECTRA.X_cal[:, :9], SPECTRA.y_cal)}, "same channels"),
    ):
        with pytest.raises(ValueError, match=message):
            write_report(tmp_path / "r.html", pls, SPECTRA.X_test, **options)
    with pytest.raises(FileNotFoundError, match="no folder"):
        write_report(tmp_path / "absent" / "r.html", pls, SPECTRA.X_test)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("package", ["matplotlib", "pandas"])
def test_a_missing_extra_gives_the_install_command(report, pls, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        report(pls, SPECTRA.X_test)
