"""The study of ``fit``: a model, and tables with a column for each measured quantity."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
import sympy

from crnflow._arrays import Floats, rms
from crnflow.calibration._fitting import rewriting
from crnflow.calibration._fitting.experiments import Experiment, read_rows
from crnflow.calibration._fitting.free import read_free
from crnflow.calibration._fitting.noise import PREDICTION, read_noise_models
from crnflow.calibration._problem.conditions import Runs, SimulationCondition
from crnflow.calibration._problem.estimation import EstimationProblem, MeasurementGroup
from crnflow.calibration._problem.formulas import Combine, Formula, ObservationOperator, Output, Pick, known
from crnflow.calibration._problem.likelihoods import NORMAL
from crnflow.calibration._problem.variables import Variable, Variables
from crnflow.errors import DataError, ModelError, suggestion
from crnflow.model import Declaration, Model, Reference, declaration, model_of, read_part, references
from crnflow.solvers import Average, Key, Options, Problem, Run, initial_inputs

if TYPE_CHECKING:
    import pandas as pd

_LEAST_NOISE = 1e-8  # of the data's size: below, the solver's own error would be fitted
_NOISE = sympy.Symbol("noise")
_VOLUMES = "<fitted volume>"


class TableEstimation(EstimationProblem):
    """The arguments are those of ``fit``, with the shared values laid into each experiment."""

    def __init__(
        self, model: Model, experiments: Sequence[Experiment], options: Options, *, free: Any, log: Any, noise: Any,
        start_time: float, likelihood: Any = "normal", counts: Any = None, priors: Any = None,
    ) -> None:  # fmt: skip
        self.declared, self.given, self.options, self._start = (
            declaration(model),
            experiments,
            options,
            start_time,
        )
        self.arguments = {
            "free": free, "log": log, "noise": noise, "start_time": start_time, "likelihood": likelihood,
            "counts": counts, "priors": priors,
        }  # fmt: skip
        self.experiments = range(len(experiments))
        self._counts = _read_counts(counts)
        self.rows = self._read_rows(noise, {"likelihood": likelihood, "counts": self._counts})
        labels = likelihood.values() if isinstance(likelihood, Mapping) else [likelihood]
        self.pools_noise = noise is None and not priors and all(each == "normal" for each in labels)
        self._columns = read_noise_models(self.rows, self.declared, likelihood, noise, self.pools_noise)
        self.is_least_squares = not priors and all(
            each.likelihood is NORMAL and each.formula is None and not each.estimated
            for each in self._columns.values()
        )
        read = references(*(each.formula for each in self._columns.values() if each.formula is not None))
        self._in_noise = [each.name for each in read if each.symbol != PREDICTION]
        observed = [
            each.rate
            for each in self.declared.expressions.values()
            if each.name in {*self._columns, *self._counts.values()}
        ]
        inputs = [initial_inputs(self.declared, each.initial, each.parameters) for each in experiments]
        self._free, listed = read_free(
            self.declared, inputs, free, [each.free for each in experiments], log, priors,
            set(self._in_noise) - self.declared.read_by_runs - {each.name for each in references(*observed)},
        )  # fmt: skip
        estimated = [name for name, each in self._columns.items() if each.estimated]
        self._noises = {name: number for number, name in enumerate(estimated, len(listed))}
        self.variables = Variables([*listed, *map(self._noise_variable, estimated)])

    def estimates(self, values: Floats) -> dict[Hashable, Any]:
        noises = {self.variables.names[number]: float(values[number]) for number in self._noises.values()}
        return {each.label: each.shaped(values) for each in self._free} | noises

    def span(self, experiment: int) -> tuple[float, float]:
        times = self.rows["time"][self.rows["experiment"] == experiment]
        return self._start, max([self._start, *times[np.isfinite(times)]])

    def run(self, values: Floats, times: Any, experiment: int) -> Run:
        volumes = self.declared.compartments.volumes.copy()
        for each in self._free:
            if each.nodes is not None and experiment in each.experiments:
                volumes[each.nodes] = values[each.place]
        changed = (volumes != self.declared.compartments.volumes).any()
        declared = rewriting.with_volumes(self.declared, volumes) if changed else self.declared
        conditions = self._conditions(
            (declared, rewriting.for_pre_equilibration(declared, self._start)), experiment, times, 0
        )
        return Run(Runs(conditions, [()] * len(conditions), values, traced=False).solutions[-1])

    def describe(self, rows: "pd.DataFrame") -> tuple[list[SimulationCondition], list[MeasurementGroup]]:
        declared = self._with_read_outs()
        rests = any(_pre_equilibrates(each) for each in self.given)
        models = declared, rewriting.for_pre_equilibration(declared, self._start) if rests else declared
        conditions: list[SimulationCondition] = []
        groups, rows = [], rows.reset_index(drop=True)
        for experiment, own in rows.groupby("experiment"):
            times = np.unique(np.r_[self._start, own["time"], own["after"].dropna()])
            conditions += self._conditions(models, experiment, times, len(conditions))
            for (name, _), part in own.groupby(["name", "summed"], sort=False):
                groups.append(self._group(name, part, times, len(conditions) - 1))
        return conditions, groups

    def _read_rows(self, noise: Any, by_column: Mapping[str, Any]) -> "pd.DataFrame":
        import pandas as pd

        rows = pd.concat(
            [
                read_rows(each.data, self.declared, self._start, noise, self._counts).assign(
                    experiment=number
                )
                for number, each in enumerate(self.given)
            ],
            ignore_index=True,
        )
        columns = [name for each in self.given for name in each.data]
        for argument, given in by_column.items():
            if isinstance(given, Mapping) and (strangers := [name for name in given if name not in columns]):
                raise DataError(
                    f"'{argument}' names {strangers[0]!r}, which is no column of the data. "
                    f"{suggestion(strangers[0], columns)}"
                )
        series = rows.groupby(["experiment", "name", "sites", "summed"], sort=False)
        has_curve = rows["after"].isna() & np.isfinite(series["time"].transform("min"))
        return rows.assign(series=series.ngroup(), since=np.where(has_curve, self._start, np.nan))

    def _noise_variable(self, name: str) -> Variable:
        likelihood, measured = (
            self._columns[name].likelihood,
            self.rows["measured"][self.rows["name"] == name],
        )
        size = (
            1.0 if likelihood.needs else rms(measured.to_numpy()) or 1.0
        )  # of logs and of counts it has no unit
        low = max(likelihood.least_noise, _LEAST_NOISE * size)
        return Variable(f"noise of {name}", size, low, math.inf, is_log=True, is_noise=True)

    def _with_read_outs(self) -> Declaration:
        declared, rows = self.declared, self.rows
        in_amounts = rows["name"][rows["summed"] | rows["after"].notna()].unique()
        sources = [self._counts.get(name, name) for name in in_amounts]
        read_outs = {_amount(name): rewriting.amount_of(declared, name) for name in sources}
        read_outs |= {_value(name): declared.written_out(Reference(name)) for name in self._in_noise}
        declared = rewriting.with_read_outs(declared, read_outs)
        fits_volumes = any(each.nodes is not None for each in self._free)
        return rewriting.with_free_volumes(declared, _VOLUMES) if fits_volumes else declared

    def _conditions(
        self, models: tuple[Declaration, Declaration], experiment: int, times: Any, first: int
    ) -> list[SimulationCondition]:
        """An experiment's run, after its rest if it has one. ``first`` periods come before."""
        (declared, resting), given = models, self.given[experiment]
        own = [each for each in self._free if experiment in each.experiments]
        links: dict[Hashable, Any] = {each.key: each.place for each in own if each.nodes is None}
        volumes = [each for each in own if each.nodes is not None and _VOLUMES in declared.parameters]
        parameters = dict(given.parameters or {})
        if volumes:
            links[_VOLUMES] = np.full(len(declared.compartments.nodes), -1)
            for each in volumes:
                links[_VOLUMES][each.nodes] = np.arange(each.place.start, each.place.stop)
        if not _pre_equilibrates(given):
            return [
                SimulationCondition(
                    Problem(model_of(declared), given.initial, times, parameters, self.options), links
                )
            ]
        before = dict(given.steady_start) if isinstance(given.steady_start, Mapping) else {}
        held = rewriting.held_series(
            initial_inputs(declared, given.initial, parameters | before), self._start
        )
        if series := [key for key in links if key in held and key not in before]:
            raise ModelError(
                f"{series[0]!r} is a time series that is free. Give its value at rest in steady_start."
            )
        rest = Problem(
            model_of(resting), given.initial, [self._start, np.inf], parameters | before | held, self.options
        )
        species = declared.own_species
        run = Problem(model_of(declared), given.initial, times, parameters, self.options, by_site=species)
        return [
            SimulationCondition(rest, {key: link for key, link in links.items() if key not in before}),
            SimulationCondition(
                run, {key: link for key, link in links.items() if key not in species}, first, species
            ),
        ]

    def _group(self, name: str, rows: "pd.DataFrame", times: Floats, condition: int) -> MeasurementGroup:
        key, weights = self._over_times(name, rows, times)
        width, shape = len(self.declared.compartments.nodes), (len(rows),)
        operators: dict[sympy.Symbol, ObservationOperator] = {
            PREDICTION: Combine(
                Output(key, (condition,)), _over_sites(weights, rows["sites"].tolist(), width)
            )
        }
        prediction, column = Formula(PREDICTION, operators, shape), self._columns[name]
        if column.formula is None:
            scale = (
                Pick(None, np.full(shape, self._noises[name]))
                if column.estimated
                else known(rows["noise"].fillna(1.0).to_numpy())
            )
            return MeasurementGroup(
                name,
                rows.index.to_numpy(),
                column.likelihood,
                prediction,
                Formula(_NOISE, {_NOISE: scale}, shape),
            )
        places = times.searchsorted(rows["time"]) * width + np.array([sites[0] for sites in rows["sites"]])
        read = references(column.formula)
        for each in (each for each in read if each.symbol != PREDICTION):
            if rows["summed"].iloc[0] and not self.declared.is_global(each.name):
                raise ModelError(
                    f"The noise of the total {name!r} cannot read {each.name!r}, which differs by node."
                )
            operators[each.symbol] = Pick(Output(_value(each.name), (condition,)), places)
        noise = Formula(column.formula, {each.symbol: operators[each.symbol] for each in read}, shape)
        return MeasurementGroup(name, rows.index.to_numpy(), column.likelihood, prediction, noise)

    def _over_times(self, name: str, rows: "pd.DataFrame", times: Floats) -> tuple[Key, Any]:
        """The output that a column reads, and each row's weights on its times."""
        source, ends, moments = (
            self._counts.get(name, name),
            times.searchsorted(rows["time"]),
            scipy.sparse.eye_array(len(times), format="csr"),
        )
        if name not in self._counts:
            return _amount(source) if rows["summed"].iloc[0] else source, moments[ends]
        begins = times.searchsorted(rows["after"])
        whole = (read_part(self.declared, source) or Reference(source)).name
        if whole in self.declared.species or whole in self.declared.free_spaces:  # by how much it grew
            return _amount(source), moments[ends] - moments[begins]
        intervals = np.concatenate([*map(np.arange, begins, ends)])
        entries = np.diff(times)[intervals], intervals, np.r_[0, np.cumsum(ends - begins)]
        return Average(_amount(source)), scipy.sparse.csr_array(entries, (len(rows), len(times) - 1))


def _over_sites(weights: Any, sites: list[tuple[int, ...]], width: int) -> Any:
    """From rows × times, to rows × (times × nodes) at each row's own nodes."""
    entries = weights.tocoo()
    counts = np.array([len(each) for each in sites])[entries.row]
    columns = entries.col.repeat(counts).astype(np.int64) * width + np.concatenate(
        [sites[row] for row in entries.row]
    )
    shape = weights.shape[0], weights.shape[1] * width
    return scipy.sparse.csr_array((entries.data.repeat(counts), (entries.row.repeat(counts), columns)), shape)


def _amount(name: str) -> str:
    return f"amount of {name}"


def _value(name: str) -> str:
    return f"value of {name}"


def _pre_equilibrates(experiment: Experiment) -> bool:
    return isinstance(experiment.steady_start, Mapping) or bool(experiment.steady_start)


def _read_counts(counts: Any) -> dict[str, str]:
    if isinstance(counts, Mapping):
        return dict(counts)
    return {name: name for name in ([counts] if isinstance(counts, str) else counts or ())}
