"""Run the atlas: `python -m validation.atlas [--write]`. The exit status is 1 if a shape fails.

A shape that passes a limit in its first studies gets five times as many new ones, and fails if it
passes the limit there by over 2.5 Monte Carlo errors.
"""

import argparse
import sys

import joblib
import matplotlib.pyplot as plt
import numpy as np

from validation.__main__ import PAGE, with_table
from validation.atlas.judging import MOST_MISSES, Record, simulate
from validation.atlas.shapes import Shape, draw_shapes
from validation.common import markdown

DESIGNS = ("observational", "two_stage", "blocked", "cre_pps")


def judge(shape: Shape, studies: int, seed: list[int]) -> Record:
    record = simulate(shape, studies, [*seed, 0])
    return simulate(shape, 5 * studies, [*seed, 1]) if record.faults(shape, 0.5) else record


def table(results: list[tuple[Shape, Record]]) -> str:
    rows = []
    for design in DESIGNS:
        own = [(shape, record) for shape, record in results if shape.design == design]
        advised = [r.remedy_rate for _, r in own if r.advised >= 100]
        ordinary = [r.warned / r.studies for shape, r in own if shape.ordinary]
        rows.append(
            {
                "design": f"`{design}`",
                "shapes": str(len(own)),
                "most silent misses": f"{max((r.silent_rate for _, r in own), default=0):.3f}",
                "most misses of a remedy": f"{max(advised):.3f}" if advised else "",
                "most warnings if ordinary": f"{max(ordinary, default=0):.0%}",
                "shapes that fail": str(sum(bool(r.faults(shape, 2.5)) for shape, r in own)),
            }
        )
    return markdown(rows)


def figure(results: list[tuple[Shape, Record]]) -> plt.Figure:
    made, axes = plt.subplots(1, 4, figsize=(10, 3), sharey=True, layout="constrained")
    for ax, design in zip(axes, DESIGNS):
        own = [r for shape, r in results if shape.design == design and r.studies]
        points = np.reshape([(r.warned / r.studies, r.silent_rate) for r in own], (-1, 2))
        ax.scatter(*points.T, s=14, color="#0072B2", alpha=0.7, linewidths=0)
        ax.axhline(MOST_MISSES, color="#D55E00", linewidth=1)
        ax.set(title=design, xlabel="Share of studies that warn", xlim=(-0.05, 1.05))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Silent misses, worst effect")
    return made


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.atlas", description=__doc__)
    for name, default in (("shapes", 240), ("studies", 120), ("seed", 1), ("jobs", -1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the shapes to run")
    parser.add_argument("--write", action="store_true", help="replace the docs' table and figure")
    given = parser.parse_args()
    shapes = dict(enumerate(draw_shapes(given.shapes, given.seed)))
    shapes = {i: shapes[i] for i in given.only or shapes}
    tasks = (joblib.delayed(judge)(s, given.studies, [given.seed, i]) for i, s in shapes.items())
    results, failed = [], False
    for (i, shape), record in zip(
        shapes.items(), joblib.Parallel(given.jobs, return_as="generator")(tasks)
    ):
        results.append((shape, record))
        if faults := record.faults(shape, 2.5):
            print(f"shape {i} fails ({'; '.join(faults)}): {shape}", flush=True)
            failed = True
        if record.refused > record.studies:
            print(f"shape {i} is mostly refused: {shape}", flush=True)
    print(table(results))
    if given.write:
        PAGE.write_text(with_table(PAGE.read_text("utf-8"), "atlas", table(results)), "utf-8")
        figure(results).savefig(PAGE.with_name("atlas.png"), dpi=120)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
