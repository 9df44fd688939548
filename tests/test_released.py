"""What users' programs rely on, as version 0.1.0 had it.

`python tests/test_released.py > tests/released.json`, with that version installed, made the record.
"""

import contextlib
import inspect
import io
import json
import re
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import clusterfx as cfx
from clusterfx.cli import main

FITS = {
    "vaccine_study": [
        *({"estimator": e} for e in ("dr", "ipw", "hajek", "reg", "dr_wls", "dr_picov")),
        {"policy": "correlated"},
    ],
    "two_stage_trial": [{}, {"estimator": "hajek", "average": "individuals"}],
    "blocked_trial": [{}, {"variance": "hc2"}, {"pooling": "fixed_effects", "variance": "hc1"}],
    "pps_trial": [{}, {"variance": "syg"}],
}
# Results that were wrong, and that CHANGELOG.md lists: each table's row, and the columns in it.
CORRECTED = {
    "pps_trial subgroups": (1, ["std_error", "p_value", "conf_low", "conf_high"]),
    "pps_trial params": (1, ["conf_low", "conf_high"]),
}


def public_callables():
    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (cfx, cfx.datasets, cfx.inferference)
        for name in module.__all__
    }
    for kind in (cfx.Results, cfx.datasets.Simulated):
        members = inspect.getmembers(kind)
        found |= {f"{kind.__name__}.{name}": v for name, v in members if not name.startswith("_")}
    return found


def arguments(value):
    """In order, each as its name, its kind and its default."""
    if value is cfx.Results or not callable(value) or value.__name__.endswith(("Error", "Warning")):
        return []
    parameters = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]


def flags():
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(["fit", "--help"])
    return sorted(set(re.findall(r"--\w+", out.getvalue())))


def tables():
    for name, choices in FITS.items():
        study = getattr(cfx.datasets, name)(seed=1)
        yield f"{name} data", study.data.tail(3)
        for options in choices:
            yield f"{name} {options}", study.fit(**options).effects(scale="difference").tail(5)
        fit = study.fit(by=study.by)
        yield f"{name} subgroups", fit.effects().tail(4)
        yield f"{name} means", fit.means().tail(2)
        yield f"{name} groups", fit.group_estimates().head(3)
        yield f"{name} params", fit.confint().reset_index().head(3)
        yield f"{name} test columns", fit.test_subgroups().head(0)
    study = cfx.datasets.vaccine_study(100, seed=2)
    fit = study.fit()
    yield "band", fit.effects([0.4, 0.5], scale="efficacy", simultaneous=True).head(2)
    yield "diagnostics", fit.diagnostics()
    yield "policy", study.fit(policy="correlated").policy_probabilities(0.5).head(3)
    yield "compare", pd.DataFrame(cfx.compare({"a": fit})).head(1)
    yield "bootstrap", cfx.bootstrap(fit, reps=9, seed=1).head(2)
    yield "monte_carlo", cfx.monte_carlo(simulated_trial, analysed, reps=3, seed=1)
    people = {"village": np.repeat(np.arange(4), 3), "size": np.arange(1.0, 13)}
    yield "assign", cfx.assign(people, block="village", seed=1)
    yield "assign twice", cfx.assign(people, cluster="village", alpha=[0.3, 0.7], seed=1)
    yield "sample_pps", cfx.sample_pps(people, "size", 3, seed=1)
    formula = "infected | vaccinated ~ age + (1|village) | village"
    yield (
        "inferference",
        cfx.inferference.interference(formula, [0.3, 0.6], study.data).estimates[:3],
    )


def simulated_trial(rng):
    return cfx.datasets.blocked_trial(seed=rng)


def analysed(data):
    return cfx.fit("score ~ treat | district", data, "blocked", cluster="school")


def as_lists(table):
    return json.loads(table.to_json(orient="split", index=False, double_precision=12))


@pytest.fixture(scope="module")
def released():
    return json.loads(Path(__file__).with_name("released.json").read_text("utf-8"))


def test_every_name_takes_its_released_arguments_with_their_defaults(released):
    now = public_callables()
    for name, old in released["arguments"].items():
        new = arguments(now[name])
        positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert [argument for argument in old if argument not in new] == [], name
    assert set(released["flags"]) <= set(flags())


def test_every_table_has_its_released_columns_and_numbers(released):
    found = {name: as_lists(table) for name, table in tables()}
    assert list(found) == list(released["tables"])
    for name, old in released["tables"].items():
        assert found[name]["columns"] == old["columns"], name
        close = [
            [pytest.approx(v, rel=1e-6, abs=1e-9) if isinstance(v, float) else v for v in row]
            for row in old["data"]
        ]
        row, columns = CORRECTED.get(name, (0, []))
        for column in columns:
            close[row][old["columns"].index(column)] = mock.ANY
        assert found[name]["data"] == close, name


if __name__ == "__main__":
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    parts = {
        "arguments": {name: arguments(value) for name, value in public_callables().items()},
        "tables": {name: as_lists(table) for name, table in tables()},
    }
    lines = {
        part: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        for part, entries in parts.items()
    }
    body = "".join(f'"{part}": {{\n{text}\n}},\n' for part, text in lines.items())
    print(f'{{\n{body}"flags": {json.dumps(flags())}\n}}')
