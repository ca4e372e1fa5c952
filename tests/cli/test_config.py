"""Reading configs, and refusing bad ones. Nothing here compiles a sampler."""

import pathlib

import jax
import pytest

import pdjax
from pdjax.cli import config
from pdjax.cli.loading import named_function
from pdjax.cli.main import main

CONFIGS = pathlib.Path(__file__).parents[2] / "configs"
TEXT = """# Zürich
model = "model.py:make"
seed = 7
[arguments]
label = "naïve"
"""
MODEL = """
def make(label: str = "", sizes: list[int] = (), width=1):
    return (lambda x: -x**2), 0.0

def forgets_init():
    return lambda x: -x**2

def density(x):
    return -x**2

def nothing():
    pass

def own_draws():
    return {"target": density, "init": 0.0, "draws": 5}
"""
HEAD = 'model = "model.py:make"\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_any_encoding_and_line_ending_reads_the_same(tmp_path, encoding, mark, ending):
    path = tmp_path / "a.toml"
    path.write_bytes((mark + TEXT).replace("\n", ending).encode(encoding))
    assert config.read(path) == config.Config(
        model="model.py:make", sampler="sample", seed=7, arguments={"label": "naïve"}
    )


def test_written_settings_read_back(tmp_path):
    odd = {"a b": 'C:\\"é"\n\x7f😀', "n": [1, 2.5e-30, [True]], "t": {"x.y": float("inf")}}
    settings = config.Config(model="m:f", sampler="scale", seed=3, arguments=odd)
    (tmp_path / "a.toml").write_text(config.as_text(settings), encoding="utf-8")
    assert config.read(tmp_path / "a.toml") == settings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "sede = 1", "Unknown key `sede`. Did you mean 'seed'?"),
        (HEAD + "[option]", "Did you mean 'options'?"),
        (HEAD + "draws = 5", "`draws` belongs under [options]"),
        (HEAD + "[options]\nrefresh = 5", "`options.refresh`. Did you mean 'refresh_rate'?"),
        (HEAD + "[options]\nmethod = 'zigzog'", "Did you mean 'zigzag'?"),
        (HEAD + "[options]\nseed = 1", "`seed` belongs at the top"),
        (HEAD + "[options]\nkey = 1", "Unknown key `options.key`"),
        (HEAD + "[options]\ndraws = '5'", '`options.draws` must be a whole number; got "5"'),
        (HEAD + "[options]\nchains = true", "`options.chains` must be a whole number"),
        (HEAD + "[options]\nchains = 0", "`chains` must be a whole number of at least 1"),
        (HEAD + "[options]\nkeep_path = 1", "`options.keep_path` must be true or false"),
        (HEAD + "[options]\nmethod = 3", "`method` must be"),
        (HEAD + "[options]\ncheckpoint = '../a'", "`options.checkpoint` must be a file's name"),
        (HEAD + "sampler = 'scale'\n[options]\ndraws = 5", "Unknown key `options.draws`"),
        (HEAD + "[arguments]\nlable = 'a'", "`arguments.lable`. Did you mean 'label'?"),
        (HEAD + "[arguments]\nsizes = [1, 'b']", "`arguments.sizes[1]` must be a whole number"),
        (HEAD + "[arguments]\nwidth = 'b'", "`arguments.width` must be a number"),
        (HEAD + "sampler = 'scael'", "Did you mean 'scale'?"),
        (HEAD + "seed = 1.5", "`seed` must be a whole number"),
        (HEAD + "seed = 4294967296", "`seed` must be from 0"),
        (HEAD + "options = 3", "`options` must be a table"),
        (HEAD + "seed = 1\nseed = 2", "Not valid TOML"),
        ('model = "C:\\models\\m.py:f"', "Write paths with /"),
        ("model = “m.py:f”", "straight quotes"),
        ("model =\xa0'm.py:f'", "non-breaking space"),
        ("", "Give one of `model` and `experiment`"),
        ("experiment = 'model.py:make'\n[options]", "`options` goes with `model`"),
        ("experiment = 'model.py:make'", "must take `folder` and `key`"),
        ("model = 'model.py'", '"file.py:function"'),
        ("model = 'absent.py:make'", "There is no file"),
        ("model = 'absent.module:make'", "There is no module"),
        ("model = 'model.py:mkae'", "Did you mean 'make'?"),
        ("model = 'model.py:density'", "`arguments.x` is missing"),
        ("model = 'model.py:nothing'", "must return a target"),
        ("model = 'model.py:forgets_init'", "`init` is required"),
        ("model = 'model.py:own_draws'\n[options]\ndraws = 9", "`options.draws` is also returned"),
    ],
)
def test_a_bad_config_is_refused_by_name_and_leaves_nothing(tmp_path, capsys, text, message):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    assert main(["run", str(tmp_path / "a.toml"), "--output", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_unreadable_files_are_refused(tmp_path, capsys):
    (tmp_path / "a.toml").write_bytes(TEXT.encode("cp1252"))
    for path, message in [("a.toml", "Line 1 is not valid utf-8"), ("b.toml", "Cannot read")]:
        assert main(["run", str(tmp_path / path)]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("path", sorted(CONFIGS.rglob("*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_fit_their_functions(path):
    found = config.read(path)
    supplied = ["folder", "key"] if found.experiment else []
    with named_function("model", found.model or found.experiment, path.parent) as (function, _):
        resolved = config.resolve("arguments", found.arguments, function, supplied)
    assert found.arguments.items() <= resolved.items()
    if found.sampler:
        config.resolve("options", found.options, getattr(pdjax, found.sampler), ["target", "key"])


def test_the_library_sets_no_compile_cache(monkeypatch, tmp_path):
    before = jax.config.jax_compilation_cache_dir
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert main(["run", str(tmp_path / "absent.toml")]) == 2
    assert jax.config.jax_compilation_cache_dir == before
    assert not any(tmp_path.iterdir())
