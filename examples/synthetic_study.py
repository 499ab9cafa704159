"""The synthetic study of Pereira, Boyraz Baykas, Kulcsár and Lang, recomputed.

A fine Godunov run with top speed 1 is the (synthetic) truth. A constant speed is fitted to coarse
averages of it, with two schemes and three numbers of subcells, from all columns or the centre one.

usage: python examples/synthetic_study.py [--out DIR] [--sizes 5 11 ...] [--speed-bound 1.5]
"""

import argparse
import itertools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import crnflow as cf
from crnflow import traffic

FINE_CELLS = 30_000
SCHEMES, SUBCELLS = ("trm", "lax-friedrichs"), (1, 3, 5)


def fine_truth(times: int) -> np.ndarray:
    """The density on [-1, 1] at evenly spaced times in [0, 1]."""
    dx = 3 / FINE_CELLS
    x = -1.5 + dx * (np.arange(FINE_CELLS) + 0.5)
    start = 0.5 * np.exp(-10 * x**2) + 0.2 * (1 + np.cos(10 * np.pi * x) * np.exp(-(3 * x**2 + x)))
    road = traffic.road(3, FINE_CELLS, max_speed=1, jam_density=1, scheme="godunov")
    run = cf.simulate(road, {"O": start}, np.linspace(0, 1, times), method="euler", dt=dx / 4)
    return run["O"][:, np.abs(x) < 1]


def cell_means(fine: np.ndarray, cells: int) -> np.ndarray:
    """Exact averages, also where a coarse cell ends inside a fine one."""
    totals = np.cumsum(np.pad(fine, [(0, 0), (1, 0)]), axis=1)
    borders = np.linspace(0, fine.shape[1], cells + 1)
    at_borders = [np.interp(borders, np.arange(totals.shape[1]), row) for row in totals]
    return np.diff(at_borders, axis=1) / np.diff(borders)


def fit(
    data: np.ndarray, subcells: int, speed_bound: float, scheme: str, observed: str
) -> traffic.Calibration:
    times, cells = data.shape
    with warnings.catch_warnings(action="ignore", category=cf.FitWarning):  # a collapse is a finding here
        return traffic.calibrate(
            data, dt=1 / (times - 1), dx=2 / cells, speed_bound=speed_bound, subcells=subcells, scheme=scheme,
            observed=None if observed == "all" else [cells // 2],
        )  # fmt: skip


def study(truths: dict[int, np.ndarray], sizes: list[int], speed_bound: float) -> pd.DataFrame:
    rows = []
    for times, cells in itertools.product(truths, sizes):
        data = cell_means(truths[times], cells)
        for subcells, scheme, observed in itertools.product(SUBCELLS, SCHEMES, ("all", "centre")):
            result = fit(data, subcells, speed_bound, scheme, observed)
            rows.append(
                (times, cells, subcells, scheme, observed, result.substeps, result.max_speed, result.rmse)
            )
    table = pd.DataFrame(
        rows, columns=["times", "cells", "subcells", "scheme", "observed", "substeps", "speed", "rmse"]
    )
    return table.assign(speed_error=(table.speed - 1).abs())


def draw_errors(table: pd.DataFrame) -> plt.Figure:
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, sharey="row", layout="constrained")
    finest = table[table.times == table.times.max()]
    for ax, (error, observed) in zip(
        axes.flat, itertools.product(("speed_error", "rmse"), ("all", "centre")), strict=True
    ):
        for (scheme, subcells), line in finest[finest.observed == observed].groupby(["scheme", "subcells"]):
            style = {
                "color": f"C{SCHEMES.index(scheme)}",
                "linestyle": (":", "--", "-")[SUBCELLS.index(subcells)],
            }
            ax.semilogy(line.cells, line[error], marker="o", label=f"{scheme}, {subcells} subcells", **style)
        ax.set(xlabel="cells", ylabel=error.replace("_", " "), title=f"observing {observed}")
    axes[0, 0].legend(fontsize="small")
    return figure


def draw_densities(data: np.ndarray, speed_bound: float) -> plt.Figure:
    fields = {"synthetic truth": data}
    fields |= {
        f"{scheme}, centre column": fit(data, 5, speed_bound, scheme, "centre").density for scheme in SCHEMES
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
    for ax, (title, field) in zip(axes, fields.items(), strict=True):
        image = ax.imshow(
            field.T, origin="lower", aspect="auto", extent=(0, 1, -1, 1), vmin=0, vmax=data.max()
        )
        ax.set(title=title, xlabel="time", ylabel="position")
    figure.colorbar(image, label="density / jam density")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/synthetic_study"))
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[5, 11, 21, 31, 51], help="numbers of times and cells"
    )
    parser.add_argument("--speed-bound", type=float, default=1.0)
    options = parser.parse_args()

    truths = {times: fine_truth(times) for times in options.sizes}
    table = study(truths, options.sizes, options.speed_bound)
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "study.csv", index=False)
    for observed, (error, title) in itertools.product(
        ("all", "centre"), [("speed_error", "Speed"), ("rmse", "Density")]
    ):
        part = table[table.observed == observed]
        print(f"\n{title} error, observing {observed} (synthetic data)")
        print(
            part.pivot(index=["subcells", "times"], columns=["scheme", "cells"], values=error)
            .sort_index(axis=1)
            .round(3)
            .to_string()
        )
    largest = max(options.sizes)
    draw_errors(table).savefig(options.out / "errors.png")
    draw_densities(cell_means(truths[largest], largest), options.speed_bound).savefig(
        options.out / "densities.png"
    )
    print(f"\nWrote study.csv, errors.png and densities.png to {options.out}")


if __name__ == "__main__":
    main()
