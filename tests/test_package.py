"""The package as a whole: the demo, the plots, imports and docstrings."""

import doctest
import importlib
import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import approximation, solve, with_spectrum

import pymanopt_rankadapt as package
from pymanopt_rankadapt.__main__ import main

MODULES = [
    x.name for x in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
]


def test_the_demo_finds_the_rank(capsys):
    assert main(["-m", "300", "-n", "200", "--rank", "4"]) == 0
    report = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    assert (
        report["Rank found"].split()[0] == "4"
        and float(report["Error"].split()[0]) < 1e-8
    )
    with pytest.raises(SystemExit):
        main(["-m", "3", "--rank", "4"])


def test_plots(tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    result = solve(
        approximation(with_spectrum(np.random.default_rng(0), 9, 8, [9, 1]), 4)
    )
    top, bottom = package.plotting.plot_history(result).axes
    assert list(bottom.lines[0].get_ydata()) == [x.rank for x in result.history]
    marked = [x.rank for x in result.history if x.event]
    assert list(bottom.lines[1].get_ydata()) == marked and marked[-1] == 2
    assert top.get_yscale() == "log"
    package.plotting.plot_history(solve(approximation(np.zeros((2, 2)), 1)), x="time")
    main(["-m", "99", "-n", "99", "-r", "3", "--plot", str(tmp_path / "run.png")])
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_importing_the_package_imports_no_extra():
    # Pymanopt itself would import the autodiff backends that are installed.
    code = (
        "import sys; sys.modules.update(jax=None, torch=None, tensorflow=None);"
        "import pymanopt_rankadapt; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"llvmlite", "sklearn", "matplotlib", "dask", "pandas"} & set(loaded)


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    try:
        module = importlib.import_module(name)
    except ImportError as missing:
        pytest.skip(str(missing))
    assert doctest.testmod(module).failed == 0


def test_every_public_name_has_a_docstring():
    for module in package, package.problems, package.strategies:
        for name in module.__all__:
            public = getattr(module, name)
            assert inspect.getdoc(public), name
            members = inspect.getmembers(public) if inspect.isclass(public) else []
            for member, value in members:
                is_ours = "rankadapt" in str(getattr(value, "__module__", ""))
                assert member[0] == "_" or not is_ours or inspect.getdoc(value), member


def test_the_reference_has_every_public_name_with_an_example():
    pages = (Path(__file__).parents[1] / "docs" / "reference").glob("*.rst")
    listed = " ".join(page.read_text(encoding="utf-8") for page in pages).split()
    for path in "", ".problems", ".strategies", ".imputer", ".plotting", ".distributed":
        try:
            module = importlib.import_module(package.__name__ + path)
        except ImportError as missing:
            pytest.skip(str(missing))
        for name in module.__all__:
            if not inspect.ismodule(public := getattr(module, name)):
                assert f"{module.__name__}.{name}" in listed
                assert ">>>" in public.__doc__, name
