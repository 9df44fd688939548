"""Mangled files and formulas. For a long run: `python tests/inputs/fuzzing.py SECONDS`."""

import contextlib
import gzip
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

import clusterfx as cfx

DATA = pd.DataFrame(
    {
        "y": np.sin(np.arange(48)),
        "t": [0, 1, 1, 0, 1, 0] * 8,
        "g": np.arange(48) // 4,
        "x": np.cos(np.arange(48)),
        "k": ["a", "b", "é"] * 16,
    }
)
BYTES = [
    *(bytes([b]) for b in b"\"',;\t\n\r .-e%$(\x00\xff\xc3"),
    b"NA",
    b"1e999",
    b"sep=",
    b"9" * 25,
]
WORDS = [
    "y",
    "t",
    "g",
    "x",
    "k",
    "~",
    "|",
    "+",
    "-",
    "*",
    ":",
    "/",
    "^",
    "**",
    "(",
    ")",
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    ",",
    ".",
    "`",
    "'",
    '"',
    "=",
    "==",
    ">=",
    "0",
    "1",
    "2",
    "-1",
    "1e400",
    "99999",
    "I(",
    "C(",
    "log(",
    "bs(",
    "poly(",
    "scale(",
    "peers(",
    "share(",
    "Q(",
    "Sum",
    "Treatment(",
    "df=",
    "'a'",
    "lambda",
    "%in%",
    "!",
    "&",
    "é",
    "\\",
    "#",
    "None",
]
FORMULAS = [
    "y ~ t | g + x + C( k )",
    "I( y > 0 ) ~ t | g + bs( x , df= 4 ) + k : x",
    "y ~ I( k == 'a' ) | g + poly( x , 2 ) + peers( x )",
]


def samples(folder):
    """SPSS is left out: ReadStat, which is C, can crash on such files. Stata stands for it."""
    small, labels = DATA[:6], {"t": {0: "no", 1: "yes"}}
    pyreadstat.write_dta(small, folder / "a.dta", variable_value_labels=labels)
    small.to_excel(folder / "a.xlsx")
    small.to_parquet(folder / "a.parquet")
    found = {path.name: path.read_bytes() for path in sorted(folder.glob("a.*"))}
    found["a.rds"] = gzip.decompress((Path(__file__).parent / "files/r/columns.rds").read_bytes())
    for i, options in enumerate([{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "quoting": 1}]):
        found[f"{i}.csv"] = small.to_csv(**options).encode()
    return found


def mangled(parts, spare, rng):
    parts = list(parts)
    for _ in range(rng.integers(1, 4)):
        at, new = rng.integers(len(parts) + 1), spare[rng.integers(len(spare))]
        parts[at : at + rng.integers(2)] = [new] * int(rng.random() < 0.8)
    return parts


def read_mangled(folder, files, rng):
    """Whether it was read. Any error but a ClusterfxError passes through."""
    name = rng.choice(list(files))
    parts = mangled((bytes([byte]) for byte in files[name]), BYTES, rng)
    (path := folder / f"mangled-{name}").write_bytes(b"".join(parts))
    with contextlib.suppress(cfx.ClusterfxError):
        return isinstance(cfx.read_data(path), pd.DataFrame)
    return False


def fit_mangled(rng):
    formula = " ".join(mangled(rng.choice(FORMULAS).split(), WORDS, rng))
    with contextlib.suppress(cfx.ClusterfxError):
        return cfx.fit(formula, DATA, "blocked").nobs > 0
    return False


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        files, end, seed = samples(Path(scratch)), time.time() + float(sys.argv[1]), 0
        while time.time() < end:
            seed += 1
            try:
                read_mangled(Path(scratch), files, np.random.default_rng(seed))
                fit_mangled(np.random.default_rng(seed))
            except Exception as error:
                print(f"seed {seed}: {error!r}", flush=True)
    print(f"{seed:,} files and formulas")
