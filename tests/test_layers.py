import ast
import pathlib
import subprocess
import sys

import pdjax

ROOT = pathlib.Path(pdjax.__file__).parent
LAYERS = ["core", "bounds", "targets", "estimators", "pdmp", "mcmc smc", "runs"]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_only_bounds_touches_jax_internals():
    faults = []
    for layer, rank in RANK.items():
        for path in (ROOT / layer).rglob("*.py"):
            for name in imports(path):
                package, _, rest = name.partition(".")
                other = rest.partition(".")[0]
                upward = package == "pdjax" and other != layer and RANK.get(other, 99) >= rank
                internal = package == "jax" and other in ("_src", "core", "extend", "interpreters")
                if (upward and other != "__version__") or (internal and layer != "bounds"):
                    faults.append(f"{path.relative_to(ROOT)} imports {name}")
    assert not faults


def test_importing_needs_no_optional_package():
    optional = [
        "matplotlib",
        "numpyro",
        "blackjax",
        "arviz",
        "pandas",
        "polars",
        "pyarrow",
        "xarray",
    ]
    code = f"import sys; sys.modules.update(dict.fromkeys({optional})); import pdjax"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT.parent)
