"""What a first fit waits for, counted in a new process."""

import collections
import json
import pathlib
import subprocess
import sys

import pytest

import pdjax

FIT = """
import json, sys
import jax, numpy as np
import pdjax

events = []
jax.monitoring.register_event_duration_secs_listener(lambda e, _, **k: events.append((e, k)))
generator = np.random.default_rng(0)
x = generator.standard_normal((150_000, 3))
data = x, generator.logistic(size=len(x)) < x[:, 0]
likelihood = lambda beta, row: row[1] * (row[0] @ beta) - jax.nn.softplus(row[0] @ beta)
model = pdjax.Model(lambda beta: -beta @ beta / 2, likelihood, data)
getattr(pdjax, sys.argv[1])(model, np.zeros(3), key=jax.random.key(0))
names = [about["fun_name"] for event, about in events if event.endswith("backend_compile_duration")]
print(json.dumps([names, list(sys.modules)]))
"""


@pytest.mark.parametrize("call", ["sample", pytest.param("scale", marks=pytest.mark.slow)])
def test_a_tall_fit_compiles_few_programs_and_imports_little(call):
    command, root = [sys.executable, "-c", FIT, call], pathlib.Path(pdjax.__file__).parents[1]
    names, modules = json.loads(subprocess.check_output(command, cwd=root))
    counts = collections.Counter(name for name in names if "lambda" not in name)
    # One for the rows and one for the prior. A third would be a wrong guess at what lies ahead.
    assert counts["jit(_prove)"] == counts["jit(chunk_expansion)"] == 2
    assert max(counts.values()) == 2 and len(names) <= 18
    for name in "noise_ahead", "_start", "marked":  # the last is the loop
        assert counts[f"jit({name})"] == (call == "sample")
    assert not {"optax", "scipy.optimize", "scipy.sparse", "scipy.special"} & set(modules)
