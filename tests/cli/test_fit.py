"""What `pdjax fit` prints, writes and refuses."""

import csv
import sys

import jax
import numpy as np
import pytest

import pdjax
from pdjax.cli.main import main
from pdjax.formula import reading, survey, tables
from tests.formula.tables import table

DATA = table(2500)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.assign(**{"=x": DATA.x, "gap": DATA.x.where(DATA.index > 2)}).to_csv("a.csv", index=False)


def test_a_saved_fit_predicts_without_its_data(tmp_path, capsys):
    options = ["--family", "poisson", "--chains", "1", "--draws", "500", "--out", "fit"]
    assert main(["fit", "a.csv", "count ~ `=x` + f", *options, "--prior", "=x=normal(0, 1)"]) == 0
    printed = capsys.readouterr()
    (tmp_path / "a.csv").unlink()
    result = pdjax.load("fit/result.pdjax")
    assert printed.out == f"{result.summary()}\n"
    assert "=x         normal(0, 1)" in printed.err
    assert {path.name for path in (tmp_path / "fit").iterdir()} == {
        *("result.pdjax", "summary.csv", "summary.txt", "model.txt", "diagnostics.json"),
        *("posterior.png", "traces.png"),
    }
    with open("fit/summary.csv", encoding="utf-8") as file:
        rows = {row["parameter"]: row for row in csv.DictReader(file)}
    assert [*rows] == ["Intercept", "'=x", "f[b]", "f[c]"]
    assert abs(float(rows["'=x"]["mean"]) - 3e-4) < 4 * float(rows["'=x"]["sd"])
    mean = result.predict({"=x": [900.0], "f": ["c"]}, key=jax.random.key(0), kind="mean")
    draws = result.draws
    expected = np.exp(draws["Intercept"] + 900 * draws["=x"] + draws["f"][..., 1])
    np.testing.assert_allclose(mean[..., 0], expected, rtol=1e-5)


def test_parquet_that_streams_to_disk_gives_the_fit_of_the_csv(monkeypatch):
    DATA.to_parquet("a.parquet", row_group_size=700)
    options = ["count ~ x + f", "--family", "poisson", "--chains", "1", "--draws", "2000", "--out"]
    assert main(["fit", "a.csv", *options, "whole"]) == 0
    for module in tables, reading, survey:
        monkeypatch.setattr(module, "BATCH", 512)
    asked = []
    monkeypatch.setattr(reading, "_on_disk", lambda size: asked.append(size) or True)
    assert main(["fit", "a.parquet", *options, "streamed"]) == 0
    assert asked
    whole, streamed = (pdjax.load(f"{out}/result.pdjax").summary() for out in ("whole", "streamed"))
    for name in "Intercept", "x", "f[b]", "f[c]":
        one, other = whole.row(name), streamed.row(name)
        assert abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"])


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["b.csv", "count ~ x"], "There is no file b.csv"),
        (["a.csv", "count ~ yaer"], "Did you mean 'year'"),
        (["a.csv", "count ~ gap"], "'gap' has 3 missing, the first at row 0"),
        (["a.csv", "count ~ gap"], "--missing drop"),
        (["a.csv", "count ~ x", "--family", "bernoulli"], "takes 0 or 1"),
        (["a.csv", "count ~ x", "--prior", "normal(0, 1)"], "NAME=LAW"),
        (["a.csv", "count ~ x", "--draws", "-1"], "`draws`"),
        (["a.csv", "count ~ I(open('made', 'w'))"], "cannot call `open`"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(arguments, message, tmp_path, capsys):
    assert main(["fit", *arguments, "--out", "fit"]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    assert main(["fit", "a.csv", "count ~ x"]) == 2
    assert "pip install formulaic" in capsys.readouterr().err


def test_a_configs_formula_is_checked_too(tmp_path, capsys):
    (tmp_path / "a.toml").write_text(
        """model = "pdjax:from_formula"
        arguments = {formula = "count ~ open('made', 'w')", data = "a.csv"}"""
    )
    assert main(["run", "a.toml"]) == 2
    assert "cannot call `open`" in capsys.readouterr().err
    assert not (tmp_path / "made").exists()


@pytest.mark.slow
def test_groups_take_the_multilevel_route_and_are_plotted(tmp_path, capsys):
    formula = "event ~ gap + (1 | g)"
    assert main(["fit", "a.csv", formula, "--family=bernoulli", "--missing=drop", "--out=o"]) == 0
    printed = capsys.readouterr()
    assert "Dropped 3 rows" in printed.err
    assert "estimator surrogate" in printed.err
    assert "1|g[g11]" in printed.out
    assert (tmp_path / "o/effects-1.png").exists()


@pytest.mark.slow
def test_a_config_fits_a_formula_and_its_settings_repeat_it(tmp_path):
    (tmp_path / "a.toml").write_text(
        """model = "pdjax:from_formula"
        [arguments]
        formula = "count ~ x"
        data = "a.csv"
        family = "poisson"
        priors = {x = "normal(0, 1)"}"""
    )
    assert main(["run", "a.toml"]) == main(["run", "results/a/settings.toml", "--output=b"]) == 0
    first, again = (pdjax.load(f"{name}/result.pdjax").draws["x"] for name in ("results/a", "b"))
    np.testing.assert_array_equal(first, again)
