"""The package as a whole: its command, imports, layers, memory use and documentation."""

import ast
import doctest
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import fomlearn
from fomlearn import datasets
from fomlearn.__main__ import main
from tests.cases import EVERY, case

ROOT = Path(__file__).parent.parent


def test_command_prints_every_estimator(capsys):
    main()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[3:]]
    assert sorted(row[0] for row in rows) == sorted(EVERY)
    assert all(0 < float(row[-5]) < 0.01 for row in rows)


def test_import_leaves_heavy_packages_alone():
    heavy = {"tensorly", "matplotlib", "tqdm", "scipy.signal"}
    code = f"import sys, fomlearn; print(*{heavy} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip()


def test_missing_extra_gives_the_install_command(monkeypatch):
    c = case("PLSRegressor")
    found = c.model.fit(c.X, c.y).figures_of_merit(c.test)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install"):
        found.to_frame()


def test_imports_point_downward():
    below = {"_typing", "_optional", "_resources", "_storage"}
    allowed = {"_solvers": below | {"_solvers"}}
    allowed["_interferents"] = allowed["_solvers"] | {"_interferents"}
    core = {"_errors", "_figures", "_records", "_validation", "exceptions", "_compose"}
    allowed["_errors"] = allowed["_figures"] = allowed["_solvers"] | core
    allowed["_models"] = allowed["_interferents"] | core | {"_models"}
    allowed["_weighting"] = allowed["_interferents"] | core | {"_weighting", "noise"}
    for layer, may_use in allowed.items():
        for path in (ROOT / "fomlearn" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("fomlearn"):
                    used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                    assert set(used) <= may_use, f"{path.name} imports {node.module}"


def peak_bytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_map_is_predicted_in_blocks(tmp_path):
    d = datasets.make_spectra(20, 1000, random_state=0)
    X = np.memmap(tmp_path / "X", np.float32, "w+", shape=(100_000, 100))
    X.reshape(100, 1000, 100)[:] = d.X_test
    model = fomlearn.PLSRegressor().fit(d.X_cal, d.y_cal)
    assert peak_bytes(lambda: model.predict(X)) < X.nbytes / 4
    X[77_777, 3] = np.nan
    with pytest.raises(ValueError, match="sample 77777"):
        model.predict(X)


def test_memory_for_a_large_sample_is_linear_in_its_cells():
    d = datasets.make_multilinear((80, 80, 30), 5, 1, n_interferents=1, random_state=0)
    model = fomlearn.PARAFACCalibrator(2).fit(d.X_cal, d.y_cal)
    assert peak_bytes(lambda: model.figures_of_merit(d.X_test)) < 15 * d.X_test.nbytes


@pytest.mark.parametrize("name", ["PLSRegressor", "PARAFACCalibrator"])
def test_what_cannot_fit_in_memory_is_refused(name):
    X = np.broadcast_to(1.0, (10**5, 10**7) if name == "PLSRegressor" else (10**5, 10**4, 10**3))
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB, and this machine has"):
        getattr(fomlearn, name)().fit(X, np.arange(10**5))


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_examples_and_links_in_the_manual(page):
    text = page.read_text("utf-8")
    examples = "\n\n".join(re.findall(r"```pycon\n(.*?)```", text, re.DOTALL))
    test = doctest.DocTestParser().get_doctest(examples, {}, page.name, str(page), 0)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = [fomlearn, *(getattr(fomlearn, name) for name in fomlearn._MODULES)]
    assert not [name for module in modules for name in module.__all__ if f"`{name}" not in text]
