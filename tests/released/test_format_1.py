"""Format 1, which version 0.1.0 wrote. These tests read the fixtures without pdjax.

In a layout, a dict has exactly the keys shown, a tuple lists alternatives, `[x]` is a list of x,
a type stands for its JSON values, and any other value for itself.
"""

import hashlib
import json
import zipfile

import numpy as np
import pytest

from tests.released import cases


class Array:
    """A `.npy` member. An axis is a number, or a name whose size is the same all through a file.

    The dtype "real" is the target's precision, "float" is either precision, and "any" is any.
    """

    def __init__(self, dtype, *axes):
        self.dtype, self.axes = dtype, axes

    def fits(self, value, sizes):
        known = {"real": sizes["real"], "any": ""}.get(self.dtype, self.dtype)
        if not isinstance(value, np.ndarray) or not value.dtype.name.startswith(known):
            return False
        axes = [axis for axis in self.axes if axis is not ...]
        if value.ndim < len(axes) or (value.ndim > len(axes) and ... not in self.axes):
            return False
        return all(
            axis is None or size == (axis if type(axis) is int else sizes.setdefault(axis, size))
            for axis, size in zip(axes, value.shape, strict=False)
        )


def tree(leaf):
    """A pytree. "class" is the module and name of any type but the four plain ones."""
    node = {
        "type": ("dict", "ordered", "list", "tuple", "class"),
        "class": (None, [str]),
        "keys": [(str, int, float, bool, list, None)],
    }
    node["children"] = [(leaf, node, None)]
    return leaf, node


SHA256 = str
STOPPED = ("finished", "target_ess", "time_limit", "interrupt", "error", "checkpoint")
SUBSAMPLED = ("uniform", "weighted", "cv", "cv2", "hybrid")
NAMED = ("zigzag", "bps", "boomerang", "reflection", "resample", "forward")
LIMITS = Array("float64", ...)
CONSTANTS = (Array("float64"), Array("float64", "rows"))

# unconstrained = centre + scale @ whitened, where a vector stands for a diagonal matrix.
FRAME = {"centre": Array("float", "d"), "scale": (Array("float", "d"), Array("float", "d", "d"))}

TARGET = {
    "names": [str],
    "rows": int,
    "data": [SHA256],  # of each column
    "code": [SHA256],  # of the traced prior and likelihood
    "constants": SHA256,  # of the arrays that they close over
    "points": Array("float64", 7, "d"),  # unconstrained
    "values": Array("float64", 7),
    "slopes": Array("float64", 7, "d"),
    "precision": ("float32", "float64"),
    "init": tree(Array("real", ...)),
    "constraints": [("real", "positive", "ordered", "simplex", {"interval": [LIMITS]}, None)],
}

SAMPLE = {
    "version": 1,
    "pdjax": "0.1.0",
    "kind": "sample",
    "target": TARGET,
    "draws": tree(Array("real", "chains", "draws", ...)),
    "unconstrained": Array("real", "chains", "draws", "d"),
    "diagnostics": {
        "certified": bool,
        "method": str,
        "estimator": ("full", *SUBSAMPLED),
        "bound": ("certified", "grid", "user"),
        "blocker": (None, str),
        "continuity_unproved": bool,
        "violations": int,
        "proposals": int,
        "events": int,
        "refreshes": int,
        "rows_read": int,
        "steps_outside": int,
        "refresh_rate": float,
        "spacing": float,
        "time": float,
        "stopped": STOPPED,
        "notes": [str],
    },
    "counts": {
        "proposals": int,
        "events": int,
        "refreshes": int,
        "violations": int,
        "bounds": int,
        "rows_read": int,
        "steps_outside": int,
    },
    # One for each chain, if `keep_path`.
    "paths": [
        {
            "gap": Array("real", None),
            "position": Array("real", None, "d"),
            "velocity": Array("real", None, "v"),
        }
    ],
    "chains": {
        "settings": {
            "method": ("auto", "given"),
            "estimator": (
                "auto",
                "full",
                {"kind": SUBSAMPLED, "batch": int, "constants": (None, *CONSTANTS, [CONSTANTS])},
            ),
            "bound": (
                *("auto", "certified", "grid", "own"),
                dict.fromkeys(["intercept", "slope", "horizon"], (float, int, Array("any", ...))),
            ),
            "whiten": ("auto", "dense", "diagonal", False),
            "centre": (None, Array("float64", "d")),
            "refresh_rate": (None, float),
            "spacing": (None, float),
            "warmup": (None, int),
            "max_steps": (None, int),
            "keep_path": bool,
        },
        "dynamics": (
            {"name": NAMED, "options": dict},  # the keywords of its function in `pdjax.mcmc`
            {"name": "own", "behaviour": Array("real", None)},
        ),
        "frame": FRAME,
        "offset": float,
        "gaussian": bool,
        # From here on, positions, velocities, rates and times are whitened.
        "refresh_rate": float,
        "spacing": float,
        "max_steps": int,
        "key": Array("uint32", "chains", 2),
        "block": [int],
        "position": Array("real", "chains", "d"),
        "velocity": Array("real", "chains", "v"),
        "until_draw": Array("real", "chains"),
        "until_refresh": Array("real", "chains"),
        "since_record": Array("real", "chains"),
        "steps_since_draw": Array("int32", "chains"),
        "status": Array("int32", "chains"),
        # Only the writer can use this part, to go on bit for bit.
        "of_plan": {
            "signature": SHA256,
            "cursor": [int],
            "outside": [bool],
            "walker": [Array("any", "chains", ...)],
        },
    },
}

SCALE = {
    "version": 1,
    "pdjax": "0.1.0",
    "kind": "scale",
    "target": TARGET,
    "particles": tree(Array("real", "checkpoints", "particles", ...)),
    "history": {
        "position": Array("real", "checkpoints", "particles", "d"),  # whitened
        "weight": Array("real", "checkpoints", "particles"),
        "parents": Array("int32", "checkpoints", "particles"),
        "log_growth": Array("real", "checkpoints"),
        "sign_ratio": Array("real", "checkpoints"),
        "effective_size": Array("real", "checkpoints"),
        "resampled": Array("bool", "checkpoints"),
        "counts": {
            "moves": Array("int64", "checkpoints"),
            "events": Array("int64", "checkpoints"),
            "rows_read": Array("int64", "checkpoints"),
            "lanes": Array("int64", "checkpoints"),
        },
    },
    "block_length": int,
    "diagnostics": {
        "certified": bool,
        "violations": int,
        "proposals": int,
        "events": int,
        "rows_read": int,
        "negative_weights": int,
        "sign_ratio": float,
        "effective_size": float,
        "resamplings": int,
        "decay_rate": float,
        "useful_lanes": float,
        "operator": ("killed", "langevin"),
        "proposal": ("brownian", "ou", "student", "guided"),
        "estimator": ("full", *SUBSAMPLED),
        "weights": ("signed", "positive"),
        "spacing": float,
        "burn_in": float,
        "notes": [str],
        "stopped": STOPPED,
    },
    "settings": {"spacing": float, "burn_in": (None, float), "automatic": bool, "stopped": STOPPED},
    "population": {
        "options": {
            "operator": ("auto", "killed", "langevin"),
            "proposal": ("auto", "brownian", "ou", "student", "guided"),
            "estimator": ("auto", "full", *SUBSAMPLED),
            "weights": ("auto", "signed", "positive"),
            "batch": int,
            "uniform_rows": bool,
            "whiten": bool,
            "rate": (None, float, "function"),
            "degrees_of_freedom": [float],
            "resampling": ("systematic", "stratified", "residual", "multinomial"),
            "threshold": float,
        },
        "frame": FRAME,
        "laplace": FRAME,
        "converged": bool,
        "gaussian": bool,
        "key": Array("uint32", 2),
        "key_type": str,
        "position": Array("real", "particles", "d"),  # whitened
        "boost": Array("real"),
        "log_weight": Array("real", "particles"),
        "sign": Array("real", "particles"),
        "steps": Array("int32"),
        # Only the writer can use this part, to go on bit for bit.
        "of_kernel": {"signature": SHA256, "state": [Array("any", ...)]},
    },
}

# A run that was loaded and then extended also holds these among its settings.
SCALE["settings"] = (SCALE["settings"], SCALE["settings"] | {"certified": bool, "notes": [str]})

LAYOUTS = {"sample": SAMPLE, "scale": SCALE}


def faults(value, layout, sizes, place=""):
    """The places at which `value` departs from `layout`."""
    if isinstance(layout, tuple):
        return min((faults(value, one, sizes, place) for one in layout), key=len)
    if isinstance(layout, dict) and isinstance(value, dict):
        found = [f"{place}/{key}" for key in sorted(value.keys() ^ layout.keys())]
        for key in sorted(value.keys() & layout.keys()):
            found += faults(value[key], layout[key], sizes, f"{place}/{key}")
        return found
    if isinstance(layout, list) and isinstance(value, list):
        return [fault for part in value for fault in faults(part, layout[0], sizes, place)]
    if isinstance(layout, Array):
        fits = layout.fits(value, sizes)
    elif isinstance(layout, type):
        fits = type(value) is layout
    else:
        fits = type(value) is type(layout) and value == layout
    return [] if fits else [place]


def departures(saved):
    sizes = {"real": saved["target"]["precision"], "rows": saved["target"]["rows"]}
    return faults(saved, LAYOUTS[saved["kind"]], sizes)


def references(entry, place=()):
    """Each array's member, and the keys that lead to it."""
    if isinstance(entry, dict) and list(entry) == ["$array"]:
        yield entry["$array"], "/".join(place)
    elif isinstance(entry, dict | list):
        for key, part in entry.items() if isinstance(entry, dict) else enumerate(entry):
            yield from references(part, (*place, str(key)))


def test_every_fixture_has_a_case():
    assert {file.stem for file in cases.FIXTURES.glob("*.pdjax")} == set(cases.CASES)


@pytest.mark.parametrize("name", cases.CASES)
def test_the_container_and_its_seal(name):
    data = cases.path(name).read_bytes()
    digest = hashlib.sha256(data[:-64]).hexdigest().encode()
    with zipfile.ZipFile(cases.path(name)) as archive:
        assert archive.comment == b"pdjax sha256 " + digest and data.endswith(archive.comment)
        assert {member.compress_type for member in archive.infolist()} == {zipfile.ZIP_STORED}
        # Python's dialect of JSON, which has Infinity and NaN.
        members = dict(references(json.loads(archive.read("header.json"))))
        assert sorted(archive.namelist()) == sorted([*members, "header.json"])
    assert all(member == f"{place}.npy" for member, place in members.items())


@pytest.mark.parametrize("name", cases.CASES)
def test_the_header(name):
    saved, case = cases.contents(name), cases.CASES[name]
    assert not departures(saved)
    assert saved["kind"] == name.partition("-")[0]
    assert saved["diagnostics"]["stopped"] == case.stopped
    assert saved["target"]["precision"] == ("float64" if case.float64 else "float32")


def test_a_departure_is_found():
    saved = cases.contents("sample-constants")
    chains = saved["chains"]
    chains["until_tick"] = chains.pop("until_draw")
    chains["gaussian"], chains["position"] = 0, chains["position"].T
    chains["velocity"] = chains["velocity"].astype(np.float64)
    keys = ["until_draw", "until_tick", "gaussian", "position", "velocity"]
    assert departures(saved) == [f"/chains/{key}" for key in keys]
