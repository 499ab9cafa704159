"""The estimation problem of ``fit``: a model, and tables with a column for each measured quantity."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
import sympy

from crnflow._arrays import Floats, Ints, rms
from crnflow.calibration._fitting import rewriting
from crnflow.calibration._fitting.counts import is_stock
from crnflow.calibration._fitting.experiments import Experiment, nodes_reporting, read_rows
from crnflow.calibration._fitting.free import read_free
from crnflow.calibration._fitting.noise import PREDICTION, read_noise_models
from crnflow.calibration._problem.conditions import Runs, SimulationCondition
from crnflow.calibration._problem.estimation import EstimationProblem, MeasurementGroup
from crnflow.calibration._problem.formulas import Combine, Formula, ObservationOperator, Output, Pick, known
from crnflow.calibration._problem.likelihoods import NORMAL
from crnflow.calibration._problem.variables import Variable, Variables
from crnflow.errors import DataError, ModelError, suggestion
from crnflow.model import Declaration, Model, Reference, declaration, model_of, references
from crnflow.solvers import Average, Key, Options, Problem, Run, initial_inputs

if TYPE_CHECKING:
    import pandas as pd

_LEAST_NOISE = 1e-8  # of the data's size: below, the solver's own error would be fitted
_NOISE = sympy.Symbol("noise")
_VOLUMES = "<fitted volume>"


class TableEstimation(EstimationProblem):
    """The arguments are those of ``fit``, with the shared values laid into each experiment."""

    def __init__(
        self,
        model: Model,
        experiments: Sequence[Experiment],
        options: Options,
        *,
        free: Any,
        log: Any,
        noise: Any,
        start_time: float,
        likelihood: Any = "normal",
        counts: Any = None,
        priors: Any = None,
    ) -> None:
        self.declared, self.options = declaration(model), options
        self.given, self._start = experiments, start_time
        self.arguments = {
            "free": free,
            "log": log,
            "noise": noise,
            "start_time": start_time,
            "likelihood": likelihood,
            "counts": counts,
            "priors": priors,
        }
        self.experiments = range(len(experiments))
        self.rows = self._read_rows(noise, likelihood, _read_counts(counts))
        labels = likelihood.values() if isinstance(likelihood, Mapping) else [likelihood]
        self.pools_noise = noise is None and not priors and all(label == "normal" for label in labels)
        self._columns = read_noise_models(self.rows, self.declared, likelihood, noise, self.pools_noise)
        self.is_least_squares = not priors and all(
            column.likelihood is NORMAL and column.formula is None and not column.estimated
            for column in self._columns.values()
        )
        read = references(
            *(column.formula for column in self._columns.values() if column.formula is not None)
        )
        self._in_noise = [reference.name for reference in read if reference.symbol != PREDICTION]
        inputs = [initial_inputs(self.declared, given.initial, given.parameters) for given in experiments]
        own_free = [given.free for given in experiments]
        self._free, listed = read_free(
            self.declared, inputs, free, own_free, log, priors, self._only_in_noise()
        )
        estimated = [name for name, column in self._columns.items() if column.estimated]
        self._noises = {name: number for number, name in enumerate(estimated, len(listed))}
        self.variables = Variables([*listed, *map(self._noise_variable, estimated)])

    def estimates(self, values: Floats) -> dict[Hashable, Any]:
        noises = {self.variables.names[number]: float(values[number]) for number in self._noises.values()}
        return {free.label: free.shaped(values) for free in self._free} | noises

    def span(self, experiment: int) -> tuple[float, float]:
        times = self.rows["time"][self.rows["experiment"] == experiment]
        return self._start, max([self._start, *times[np.isfinite(times)]])

    def run(self, values: Floats, times: Any, experiment: int) -> Run:
        volumes = self.declared.compartments.volumes.copy()
        for free in self._free:
            if free.nodes is not None and experiment in free.experiments:
                volumes[free.nodes] = values[free.place]
        changed = (volumes != self.declared.compartments.volumes).any()
        declared = rewriting.with_volumes(self.declared, volumes) if changed else self.declared
        equilibrating = rewriting.for_pre_equilibration(declared, self._start)
        conditions = self._conditions(declared, equilibrating, experiment, times, 0)
        return Run(Runs(conditions, [()] * len(conditions), values, traced=False).solutions[-1])

    def describe(self, rows: "pd.DataFrame") -> tuple[list[SimulationCondition], list[MeasurementGroup]]:
        declared = self._with_read_outs()
        equilibrating = declared
        if any(map(_pre_equilibrates, self.given)):
            equilibrating = rewriting.for_pre_equilibration(declared, self._start)
        conditions: list[SimulationCondition] = []
        groups, rows = [], rows.reset_index(drop=True)
        for experiment, own in rows.groupby("experiment"):
            times = np.unique(np.r_[self._start, own["time"], own["after"].dropna()])
            conditions += self._conditions(declared, equilibrating, experiment, times, len(conditions))
            for (name, _), part in own.groupby(["name", "summed"], sort=False):
                groups.append(self._group(name, part, times, len(conditions) - 1))
        return conditions, groups

    def _read_rows(self, noise: Any, likelihood: Any, counts: Mapping[str, str]) -> "pd.DataFrame":
        import pandas as pd

        tables = [read_rows(given.data, self.declared, self._start, noise, counts) for given in self.given]
        rows = pd.concat([table.assign(experiment=n) for n, table in enumerate(tables)], ignore_index=True)
        columns = [name for experiment in self.given for name in experiment.data]
        known = {"likelihood": (likelihood, [*columns, *rows["name"].unique()]), "counts": (counts, columns)}
        for argument, (given, names) in known.items():
            if isinstance(given, Mapping) and (strangers := [name for name in given if name not in names]):
                raise DataError(
                    f"'{argument}' names {strangers[0]!r}, which is no column of the data. "
                    f"{suggestion(strangers[0], columns)}"
                )
        series = rows.groupby(["experiment", "name", "sites", "summed"], sort=False)
        has_curve = rows["after"].isna() & np.isfinite(series["time"].transform("min"))
        return rows.assign(series=series.ngroup(), since=np.where(has_curve, self._start, np.nan))

    def _only_in_noise(self) -> set[str]:
        """The names that a noise's formula reads, and that neither the runs nor the observed expressions do."""
        observed = {source.partition("{")[0] for source in self.rows["source"].unique()}
        rates = [
            expression.rate for name, expression in self.declared.expressions.items() if name in observed
        ]
        return set(self._in_noise) - self.declared.read_by_runs - {read.name for read in references(*rates)}

    def _noise_variable(self, name: str) -> Variable:
        likelihood = self._columns[name].likelihood
        measured = self.rows["measured"][self.rows["name"] == name].to_numpy()
        # The noise of logs and of counts has no unit.
        size = 1.0 if likelihood.needs else rms(measured) or 1.0
        low = max(likelihood.least_noise, _LEAST_NOISE * size)
        return Variable(f"noise of {name}", size, low, math.inf, is_log=True, is_noise=True)

    def _with_read_outs(self) -> Declaration:
        declared, rows = self.declared, self.rows
        sources = rows["source"][rows["summed"] | rows["after"].notna()].unique()
        read_outs = {
            _amount(name): (rewriting.amount_of(declared, name), nodes_reporting(declared, name))
            for name in sources
        }
        for name in self._in_noise:
            read_outs[_value(name)] = declared.written_out(Reference(name)), declared.nodes_of(name)
        declared = rewriting.with_read_outs(declared, read_outs)
        fits_volumes = any(free.nodes is not None for free in self._free)
        return rewriting.with_free_volumes(declared, _VOLUMES) if fits_volumes else declared

    def _conditions(
        self, declared: Declaration, equilibrating: Declaration, experiment: int, times: Any, first: int
    ) -> list[SimulationCondition]:
        """An experiment's run, after its pre-equilibration if it has one. ``first`` conditions come before them."""
        given, links = self.given[experiment], self._links(declared, experiment)
        parameters = dict(given.parameters or {})
        if not _pre_equilibrates(given):
            problem = Problem(model_of(declared), given.initial, times, parameters, self.options)
            return [SimulationCondition(problem, links)]
        before = dict(given.steady_start) if isinstance(given.steady_start, Mapping) else {}
        held = rewriting.held_series(
            initial_inputs(declared, given.initial, parameters | before), self._start
        )
        if series := [key for key in links if key in held and key not in before]:
            raise ModelError(
                f"{series[0]!r} is a time series that is free. Give its value at rest in steady_start."
            )
        steady = Problem(
            model_of(equilibrating),
            given.initial,
            [self._start, np.inf],
            parameters | before | held,
            self.options,
        )
        carried = declared.aliased(name for name in declared.species if name not in declared.settable)
        problem = Problem(model_of(declared), given.initial, times, parameters, self.options, by_site=carried)
        return [
            SimulationCondition(steady, {key: link for key, link in links.items() if key not in before}),
            SimulationCondition(
                problem, {key: link for key, link in links.items() if key not in carried}, first, carried
            ),
        ]

    def _links(self, declared: Declaration, experiment: int) -> dict[Hashable, slice | Ints]:
        """For each free input of an experiment, the variables that it reads."""
        own = [free for free in self._free if experiment in free.experiments]
        links: dict[Hashable, slice | Ints] = {free.key: free.place for free in own if free.nodes is None}
        volumes = [free for free in own if free.nodes is not None]
        if volumes and _VOLUMES in declared.parameters:
            links[_VOLUMES] = by_node = np.full(len(declared.compartments.nodes), -1)
            for free in volumes:
                by_node[free.nodes] = np.arange(free.place.start, free.place.stop)
        return links

    def _group(self, name: str, rows: "pd.DataFrame", times: Floats, condition: int) -> MeasurementGroup:
        key, weights = self._over_times(rows, times)
        columns, width = self._columns_of(rows["source"].iloc[0], rows)
        predicted = Combine(Output(key, (condition,)), _over_sites(weights, columns, width))
        prediction = Formula(PREDICTION, {PREDICTION: predicted}, (len(rows),))
        noise = self._noise(name, rows, times, condition, predicted)
        return MeasurementGroup(
            name, rows.index.to_numpy(), self._columns[name].likelihood, prediction, noise
        )

    def _noise(
        self, name: str, rows: "pd.DataFrame", times: Floats, condition: int, predicted: ObservationOperator
    ) -> Formula:
        column, shape = self._columns[name], (len(rows),)
        if column.estimated:
            return Formula(_NOISE, {_NOISE: Pick(None, np.full(shape, self._noises[name]))}, shape)
        if column.formula is None:
            return Formula(_NOISE, {_NOISE: known(rows["noise"].fillna(1.0).to_numpy())}, shape)
        operators = {}
        for read in references(column.formula):
            if read.symbol == PREDICTION:
                operators[PREDICTION] = predicted
                continue
            if rows["summed"].iloc[0] and not self.declared.is_global(read.name):
                raise ModelError(
                    f"The noise of the total {name!r} cannot read {read.name!r}, which differs by node."
                )
            columns, width = self._columns_of(read.name, rows)
            places = times.searchsorted(rows["time"]) * width + np.array([own[0] for own in columns])
            operators[read.symbol] = Pick(Output(_value(read.name), (condition,)), places)
        return Formula(column.formula, operators, shape)

    def _columns_of(self, name: str, rows: "pd.DataFrame") -> tuple[list[Ints], int]:
        """The columns of an output that each row reads, and the output's width. A total skips nodes that lack it."""
        nodes = nodes_reporting(self.declared, name)
        column_of = np.full(len(self.declared.compartments.nodes), -1)
        column_of[nodes] = np.arange(len(nodes))
        by_sites = {sites: column_of[list(sites)] for sites in set(rows["sites"])}
        by_sites = {sites: columns[columns >= 0] for sites, columns in by_sites.items()}
        for sites, node in zip(rows["sites"], rows["node"], strict=True):
            if not len(by_sites[sites]):
                raise DataError(
                    f"{name!r} does not exist at node {node!r}, where the data has a value. Put NaN there."
                )
        return [by_sites[sites] for sites in rows["sites"]], len(nodes)

    def _over_times(self, rows: "pd.DataFrame", times: Floats) -> tuple[Key, Any]:
        """The output that a column reads, and each row's weights on its times."""
        source, ends = rows["source"].iloc[0], times.searchsorted(rows["time"])
        moments = scipy.sparse.eye_array(len(times), format="csr")
        if rows["after"].isna().all():
            return _amount(source) if rows["summed"].iloc[0] else source, moments[ends]
        begins = times.searchsorted(rows["after"])
        if is_stock(self.declared, source):  # by how much it grew
            return _amount(source), moments[ends] - moments[begins]
        intervals = np.concatenate([*map(np.arange, begins, ends)])
        entries = np.diff(times)[intervals], intervals, np.r_[0, np.cumsum(ends - begins)]
        return Average(_amount(source)), scipy.sparse.csr_array(entries, (len(rows), len(times) - 1))


def _over_sites(weights: Any, columns: list[Ints], width: int) -> Any:
    """From rows × times, to rows × (times × sites) at each row's own columns."""
    entries = weights.tocoo()
    counts = np.array([len(own) for own in columns])[entries.row]
    offsets = np.concatenate([columns[row] for row in entries.row])
    places = entries.row.repeat(counts), entries.col.repeat(counts).astype(np.int64) * width + offsets
    return scipy.sparse.csr_array(
        (entries.data.repeat(counts), places), (weights.shape[0], weights.shape[1] * width)
    )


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
