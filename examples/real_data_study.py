"""The real-data study of Pereira, Boyraz Baykas, Kulcsár and Lang, on any density matrix.

The four rate modes are fitted to all, every second or only the centre one of the interior columns.
The matrix is a table with every cell as a detector, in the format of `crnflow estimate`. If it has
flows, they are used only to score the fits.

usage: python examples/real_data_study.py TABLE --lanes N [--out DIR] [--smoothing LAMBDA]
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import crnflow as cf
from crnflow import traffic

RATES = ("constant", "time", "space", "space-time")
VEHICLE_LENGTH, SPEED_BOUND, SUBCELLS = 4.55, 130 / 3.6, 3


def column_sets(cells: int) -> dict[str, list[int]]:
    return {
        "all": list(range(1, cells - 1)),
        "half": list(range(2, cells - 1, 2)) or [1],
        "one": [cells // 2],
    }


def fit_all(
    data: traffic.Field, lanes: int, smoothing: float | None
) -> dict[tuple[str, str], traffic.Calibration]:
    spacing = np.diff(data.positions)
    if not np.allclose(spacing, spacing.mean(), rtol=0.01):
        raise SystemExit("The study needs a matrix: evenly spaced positions.")
    fits = {}
    for observed, columns in column_sets(len(data.positions)).items():
        for rates in RATES:
            with warnings.catch_warnings(action="ignore", category=cf.FitWarning):  # shown in the table
                fits[observed, rates] = traffic.calibrate(
                    data.density, data.interval, spacing.mean(), lanes / VEHICLE_LENGTH, SPEED_BOUND,
                    SUBCELLS, rates=rates, observed=columns, smoothing=smoothing,
                )  # fmt: skip
            print(f"Fitted {rates} rates to {observed} of the columns", flush=True)
    return fits


def errors(data: traffic.Field, fits: dict[tuple[str, str], traffic.Calibration]) -> pd.DataFrame:
    rows = {
        key: {
            "density_error_veh_km": fit.rmse * 1000,
            "flow_error_veh_h": np.sqrt(pd.Series((fit.flow - data.flow).ravel() ** 2).mean()) * 3600,
            "mean_speed_km_h": fit.cell_speed.mean() * 3.6,
            "smoothing": fit.smoothing,
            "warned": bool(fit.warnings),
        }
        for key, fit in fits.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["observed", "rates"])


def draw(data: traffic.Field, fits: dict[tuple[str, str], traffic.Calibration], out: Path) -> None:
    most = np.nanmax(data.density) * 1000
    pictures = {
        "densities": lambda field, ax: cf.plot.traffic_map(field, "density", ax, vmin=0, vmax=most),
        "fitted_speeds": lambda field, ax: cf.plot.traffic_map(
            field, "speed", ax, vmin=0, vmax=SPEED_BOUND * 3.6
        ),
        "fundamental_diagrams": lambda field, ax: cf.plot.fundamental_diagram(field, data, ax),
    }
    for name, picture in pictures.items():
        figure, axes = plt.subplots(
            3, len(RATES), figsize=(18, 9), sharex=True, sharey=True, layout="constrained"
        )
        for ax, ((observed, rates), fit) in zip(axes.flat, fits.items(), strict=True):
            field = traffic.Field(data.times, data.positions, fit.density, fit.flow, fit.cell_speed)
            picture(field, ax).set_title(f"{rates} rates, {observed} observed")
        figure.savefig(out / f"{name}.png")
        plt.close(figure)
    cf.plot.traffic_map(data, "density", vmin=0, vmax=most).figure.savefig(out / "measured_density.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("--lanes", type=int, required=True)
    parser.add_argument("--out", type=Path, default=Path("out/real_data_study"))
    parser.add_argument("--smoothing", type=float, help="by default, chosen by leaving detectors out")
    options = parser.parse_args()

    data = cf.io.read_detectors(options.table)
    fits = fit_all(data, options.lanes, options.smoothing)
    table = errors(data, fits)
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "errors.csv")
    draw(data, fits, options.out)
    print(table.round(3).to_string(), f"\nWrote errors.csv and four figures to {options.out}")


if __name__ == "__main__":
    main()
