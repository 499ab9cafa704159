"""Cases of the SBML Test Suite, judged by its own criteria."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import crnflow as cf


@dataclass
class Case:
    name: str
    path: Path
    settings: dict
    expected: pd.DataFrame

    @property
    def times(self):
        start, duration, steps = (float(self.settings[key]) for key in ("start", "duration", "steps"))
        return np.linspace(start, start + duration, int(steps) + 1)

    def listed(self, key):
        return [name.strip() for name in self.settings.get(key, "").split(",") if name.strip()]

    def read(self, run, name):
        return (run.amount(name) if name in self.listed("amount") else run[name])[..., 0]

    def passes(self, model):
        run = cf.simulate(model, {}, self.times)
        ours = np.column_stack([self.read(run, name) for name in self.listed("variables")])
        absolute, relative = (float(self.settings[key]) for key in ("absolute", "relative"))
        return np.allclose(ours, self.expected.iloc[:, 1:].astype(float), relative, absolute, equal_nan=True)

    def outliers(self, model, runs, seed, method="ssa"):
        """For each variable, how many times miss the suite's range for the mean, and how many that for the spread."""
        run, counts = cf.simulate(model, {}, self.times, method, runs=runs, seed=seed), []
        for name in self.listed("variables"):
            mean, sd = (self.expected[f"{name}-{what}"].to_numpy() for what in ("mean", "sd"))
            values, noisy = self.read(run, name), sd > 0
            np.testing.assert_allclose(values[:, ~noisy].mean(axis=0), mean[~noisy], rtol=1e-9)
            errors = (values[:, noisy] - mean[noisy]) / sd[noisy]
            z, y = np.sqrt(runs) * errors.mean(axis=0), np.sqrt(runs / 2) * (np.mean(errors**2, axis=0) - 1)
            counts.append(
                [
                    np.sum(np.abs(score) > self._limit(key))
                    for score, key in [(z, "meanRange"), (y, "sdRange")]
                ]
            )
        return np.array(counts)

    def _limit(self, key):
        return float(self.settings[key].strip("() ").split(",")[1])


def cases(shared, kind, folder, suite="test-suite"):
    with zipfile.ZipFile(shared / "data" / "sbml" / f"{suite}.zip") as archive:
        for name in sorted(
            name for name in archive.namelist() if name.startswith(kind) and name.endswith(".xml")
        ):
            stem = name.partition("-sbml")[0]
            lines = archive.read(f"{stem}-settings.txt").decode().splitlines()
            settings = {key.strip(): value for key, _, value in (line.partition(":") for line in lines)}
            expected = pd.read_csv(io.BytesIO(archive.read(f"{stem}-results.csv")), skipinitialspace=True)
            yield Case(stem[-5:], Path(archive.extract(name, folder)), settings, expected)


#: Each published model, with the span of its own data.
PUBLISHED = {
    "Bachmann_MSB2011": 360, "Boehm_JProteomeRes2014": 240, "Chen_MSB2009": 7200, "Crauste_CellSystems2017": 28,
    "Elowitz_Nature2000": 600, "Zheng_PNAS2012": 25,
}  # fmt: skip


def published_error(shared, roadrunner, name):
    """The largest difference from a tight libRoadRunner run, as a share of each species' peak plus rounding."""
    path, times = shared / "data" / "sbml" / f"{name}.xml", np.linspace(0, PUBLISHED[name], 101)
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-12, 1e-16
    runner.integrator.maximum_num_steps = 1_000_000
    ids = runner.model.getFloatingSpeciesIds()
    theirs = np.array(runner.simulate(0, times[-1], len(times), [f"[{each}]" for each in ids]))
    run = cf.simulate(cf.io.read_sbml(path), {}, times)
    return np.max(
        np.abs(np.hstack([run[each] for each in ids]) - theirs)
        / (np.abs(theirs).max(axis=0) + 1e-12 * theirs.max())
    )
