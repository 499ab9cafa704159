"""A PEtab problem as an estimation problem."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from crnflow._arrays import Floats, Ints
from crnflow.calibration._problem.conditions import Runs, SimulationCondition
from crnflow.calibration._problem.estimation import EstimationProblem, MeasurementGroup
from crnflow.calibration._problem.formulas import Formula, ObservationOperator, Output, Pick, known
from crnflow.calibration._problem.variables import Variables
from crnflow.errors import DataError, ModelError
from crnflow.io._petab import output_parameters
from crnflow.io._petab.experiments import read_aliases, read_experiments
from crnflow.io._petab.files import PetabTables, Sheet
from crnflow.io._petab.parameters import read_parameters
from crnflow.model import TIME, Model, declaration, references
from crnflow.solvers import Options, Problem, Run

if TYPE_CHECKING:
    import pandas as pd


class PetabEstimation(EstimationProblem):
    """``fixed`` replaces the nominal values of parameters that are not estimated."""

    def __init__(
        self, tables: PetabTables, document: Any, options: Options, fixed: Mapping[str, float] | None = None
    ) -> None:
        import pandas as pd

        from crnflow.io._petab.conditions import ConditionedModel
        from crnflow.io._petab.observables import read_observables, read_overrides

        self.tables, self.document, self.options = tables, document, options
        self.parameters, aliases = read_parameters(tables), read_aliases(tables)
        self.parameters |= {
            name: dataclasses.replace(self.parameters[name], nominal=value)
            for name, value in (fixed or {}).items()
        }
        periods, measurements = read_experiments(tables, aliases)
        outputs = output_parameters.set_by_conditions(tables, periods, document)
        self._extended = output_parameters.with_parameters(
            document, outputs
        )  # libSBML frees a model with its document
        self.conditioned = ConditionedModel(
            self._extended.getModel(), self.parameters, aliases, periods, tables.version
        )
        self._observables = read_observables(tables, measurements, self.conditioned.meaning)
        unlisted = [name for name in outputs if name not in self.parameters]
        output_parameters.check_set_in_time(unlisted, tables, periods, measurements)
        self.declared = declaration(self.conditioned.model)
        self.experiments = list(periods)

        # Measurements that fill their placeholders alike are of one variant.
        self._overrides: list[dict[str, float | str]] = []
        variants: dict[tuple[str, ...], int] = {}
        records = []
        for row, experiment, time, value in measurements:
            key = name, scaling, _ = tuple(
                map(row.text, ("observableId", "observableParameters", "noiseParameters"))
            )
            if key not in variants:
                variants[key] = len(self._overrides)
                self._overrides.append(read_overrides(row, self._observables[name], self.parameters))
            records.append((experiment, time, 0, name, value, variants[key], scaling))
        rows = pd.DataFrame(
            records, columns=["experiment", "time", "node", "name", "measured", "variant", "scaling"]
        )
        series = rows.groupby(["experiment", "name", "scaling"], sort=False)
        starts = rows["experiment"].map({name: plan.start for name, plan in self.conditioned.plans.items()})
        self.rows = rows.assign(
            series=series.ngroup(), since=starts.where(np.isfinite(series["time"].transform("min")))
        )

        self._moving = self.declared.read_by_runs
        listed = [parameter.variable for parameter in self.parameters.values() if parameter.variable]
        noises = self._noises()
        self.variables = Variables(
            [dataclasses.replace(variable, is_noise=variable.name in noises) for variable in listed]
        )
        self._positions = {name: position for position, name in enumerate(self.variables.names)}

    def contents(self) -> dict[str, Any]:
        """The problem's tables and model, as plain values."""
        import libsbml

        sheets = {kind: [vars(sheet) for sheet in listed] for kind, listed in self.tables.sheets.items()}
        return {
            "version": self.tables.version,
            "sheets": sheets,
            "sbml": libsbml.writeSBMLToString(self.document),
        }

    @staticmethod
    def restored(contents: dict[str, Any], options: Options) -> "PetabEstimation":
        from crnflow.io._sbml import require_libsbml

        require_libsbml()
        import libsbml

        sheets = {kind: [Sheet(**sheet) for sheet in listed] for kind, listed in contents["sheets"].items()}
        return PetabEstimation(
            PetabTables(contents["version"], sheets), libsbml.readSBMLFromString(contents["sbml"]), options
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return PetabEstimation.restored, (self.contents(), self.options)

    def estimates(self, values: Floats) -> dict[Hashable, Any]:
        return dict(zip(self.variables.names, values.tolist(), strict=True))

    def span(self, experiment: str) -> tuple[float, float]:
        start = self.conditioned.plans[experiment].start
        times = self.rows["time"][self.rows["experiment"] == experiment]
        return start, max([start, *times[np.isfinite(times)]])

    def run(self, values: Floats, times: Any, experiment: str) -> Run:
        conditions, _ = self._conditions({experiment: times}, self.declared.parameters)
        return Run(Runs(conditions, [()] * len(conditions), values, traced=False).solutions[-1])

    def describe(self, rows: "pd.DataFrame") -> tuple[list[SimulationCondition], list[MeasurementGroup]]:
        moments, plans = rows["time"].to_numpy(), self.conditioned.plans
        members = rows.groupby("experiment", sort=False).indices
        times = {name: np.unique(np.append(moments[own], plans[name].start)) for name, own in members.items()}
        conditions, numbers = self._conditions(
            times, [name for name in self.declared.parameters if name in self._moving]
        )
        which, positions, first = np.empty(len(rows), dtype=np.int64), np.empty(len(rows), dtype=np.int64), 0
        for number, (name, own) in enumerate(members.items()):
            which[own], positions[own] = number, first + times[name].searchsorted(moments[own])
            first += len(times[name])
        settings, variants = [plans[name].settings for name in members], rows["variant"].to_numpy()

        def formula(expression: sympy.Expr, own: Ints, placeholders: list[str]) -> Formula:
            operators: dict[sympy.Symbol, ObservationOperator] = {}
            for reference in references(expression):
                if reference.name in placeholders:
                    used, choice = np.unique(variants[own], return_inverse=True)
                    operators[reference.symbol] = self._operator(
                        [self._overrides[n][reference.name] for n in used], choice
                    )
                elif reference.name == TIME:
                    operators[reference.symbol] = known(moments[own])
                elif reference.name in self.declared.species:
                    operators[reference.symbol] = Pick(Output(reference.name, numbers), positions[own])
                else:
                    operators[reference.symbol] = self._operator(
                        [self.conditioned.setting(reference.name, one) for one in settings], which[own]
                    )
            return Formula(expression, operators, own.shape)

        groups = []
        for name, own in rows.groupby("name", sort=False).indices.items():
            observable = self._observables[name]
            placeholders = [placeholder for names in observable.placeholders for placeholder in names]
            parts = (
                formula(expression, own, placeholders)
                for expression in (observable.formula, observable.noise)
            )
            groups.append(MeasurementGroup(name, own, observable.likelihood, *parts))
        return conditions, groups

    def _conditions(
        self, times: Mapping[str, Any], constants: Iterable[str]
    ) -> tuple[list[SimulationCondition], tuple[int, ...]]:
        """The runs, and the number of each experiment's last. Equal pre-equilibrations are run once."""
        from crnflow.io._petab.conditions import PRE_EQUILIBRATION_START

        conditions: list[SimulationCondition] = []
        shared: dict[Any, int] = {}
        numbers, conditioned = [], self.conditioned
        for name, moments in times.items():
            plan = conditioned.plans[name]
            if plan.pre_equilibration is None:
                conditions.append(self._condition(conditioned.model, moments, plan.settings, constants))
            else:
                if (key := tuple(plan.pre_equilibration.items())) not in shared:
                    shared[key] = len(conditions)
                    conditions.append(
                        self._condition(
                            conditioned.model,
                            [PRE_EQUILIBRATION_START, np.inf],
                            plan.pre_equilibration,
                            constants,
                        )
                    )
                condition = self._condition(conditioned.pre_equilibrated, moments, plan.settings, constants)
                conditions.append(dataclasses.replace(condition, after=shared[key], carried=plan.carried))
            numbers.append(len(conditions) - 1)
        return conditions, tuple(numbers)

    def _condition(
        self, model: Model, times: Any, settings: dict[str, float | str], constants: Iterable[str]
    ) -> SimulationCondition:
        found = {name: self.conditioned.setting(name, settings) for name in constants}
        links: dict[Hashable, Any] = {
            name: slice(self._positions[setting], self._positions[setting] + 1)
            for name, setting in found.items()
            if setting in self._positions
        }
        values = {
            name: self._number(setting)
            for name, setting in settings.items()
            if name in self.declared.parameters
        }
        try:
            return SimulationCondition(Problem(model, None, times, values, self.options), links)
        except ModelError as error:
            raise DataError(f"Under the condition {values}: {error}") from None

    def _operator(self, settings: list[float | str], choice: Ints) -> Pick:
        positions = np.array([self._positions.get(setting, -1) for setting in settings])  # type: ignore[arg-type]
        numbers = np.where(positions < 0, [*map(self._number, settings)], 0.0)
        return Pick(None, positions[choice], numbers[choice])

    def _number(self, setting: float | str) -> float:
        return self.parameters[setting].nominal if isinstance(setting, str) else setting

    def _noises(self) -> set[float | str]:
        """The parameters that only the noise reads."""

        def behind(names: set[str]) -> set[float | str]:
            every = [
                settings
                for plan in self.conditioned.plans.values()
                for settings in (plan.settings, plan.pre_equilibration or {})
            ]
            filled = {overrides[name] for overrides in self._overrides for name in overrides.keys() & names}
            constants = names & self.conditioned.constants.keys()
            return filled | {
                self.conditioned.setting(name, settings) for name in constants for settings in every
            }

        formulas, noises = (
            {
                reference.name
                for reference in references(*(getattr(one, part) for one in self._observables.values()))
            }
            for part in ("formula", "noise")
        )
        return behind(noises) - behind(formulas | self._moving)
