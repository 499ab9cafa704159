"""Reading the cases of a sweep, as columns or as dicts, into groups whose values have one form."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints, check_room
from crnflow.cases._batch import CaseBatch
from crnflow.errors import CrnflowError, ModelError, suggestion
from crnflow.model import Input, Model, declaration
from crnflow.solvers import Options, Problem, State
from crnflow.solvers._inputs import gather_inputs

_TRIES = 64  # cases, one of which must be sound enough to set up the problem of its group
_EXAMPLE = "as in {'k': [0.1, 0.2]}, a DataFrame, or dicts, as in [{'k': 0.1}, {'k': 0.2}]"

Case = Mapping[Hashable, Any]


@dataclass(frozen=True, eq=False)
class CaseGroup:
    """Some cases of a sweep, which one batch solves."""

    batch: CaseBatch
    members: Ints
    numbers: Mapping[Hashable, Floats]


@dataclass(frozen=True)
class Template:
    """The arguments of a run, over which each case is laid."""

    model: Model
    initial: Mapping[str, Any] | State
    times: Any
    parameters: Mapping[Any, Any]
    options: Options

    def problem(self, case: Case) -> Problem:
        starts, parameters = self._split(case)
        initial = self.initial
        if isinstance(initial, State):
            if starts and initial.runs:
                raise ModelError(
                    "A case cannot give initial values to an ensemble that goes on from its own ends."
                )
            settable = {name: first for name, first in initial.settable.items() if name not in case}
            initial = replace(initial, values={**initial.values, **starts}, settable=settable)
        else:
            initial = {**initial, **starts}
        return Problem(self.model, initial, self.times, {**self.parameters, **parameters}, self.options)

    def inputs(self, case: Case) -> dict[Hashable, Input]:
        """The case's own values, as a run reads them."""
        inputs = gather_inputs(declaration(self.model), *self._resolved(case))
        return {key: inputs[key] for key in case}

    def takes_as_they_are(self, case: Case) -> bool:
        """A subclass of ``Model`` may turn a value into another."""
        initial, parameters = self._resolved(case)
        return all({**initial, **parameters}.get(key) is value for key, value in case.items())

    def _resolved(self, case: Case) -> tuple[Any, Any]:
        starts, parameters = self._split(case)
        return starts, self.model.resolve_inputs(None, np.zeros(1), parameters)[1]

    def _split(self, case: Case) -> tuple[dict[Any, Any], dict[Any, Any]]:
        declared = declaration(self.model)
        species = {*declared.initial_values, *declared.free_spaces} - declared.settable.keys()
        starts = {key: value for key, value in case.items() if key in species}
        return starts, {key: value for key, value in case.items() if key not in starts}


def read_columns(table: Any) -> tuple[dict[Hashable, Any], Sequence[Hashable]]:
    """An array for each column, with a first axis for the cases, and the cases' labels. A single number holds for all."""
    columns, index = {}, None
    for key, column in table.items():
        if key in columns:
            raise ModelError(f"The cases have the column {key!r} twice.")
        if hasattr(column, "iloc"):  # pandas' objects go by their labels, never by their order
            index = column.index if index is None else index
            column = _in_order(key, column, index)
        columns[key] = _as_array(key, column)
    lengths = {key: len(column) for key, column in columns.items() if column.ndim}
    if len(set(lengths.values())) != 1:
        if not lengths:
            raise ModelError(f"The cases must be columns of values, {_EXAMPLE}.")
        listed = ", ".join(f"{key!r} has {length:,}" for key, length in lengths.items())
        raise ModelError(
            f"Each column needs a value for each case, but {listed}. For a grid, see np.meshgrid."
        )
    if not (count := max(lengths.values())):
        raise ModelError("The columns hold no cases.")
    columns = {
        key: column if column.ndim else np.broadcast_to(column, count) for key, column in columns.items()
    }
    if index is None or (index.dtype.kind == "i" and np.array_equal(index, np.arange(count))):
        return columns, range(count)
    return columns, index.tolist()


def _in_order(key: Hashable, column: Any, index: Any) -> Any:
    """A Series, or the rows of a DataFrame as dicts, in the order of an index."""
    if not column.index.equals(index):
        if column.index.has_duplicates or set(column.index) != set(index):
            raise ModelError(
                f"{key!r} has other labels than the first column. To go by position, use to_numpy()."
            )
        column = column.loc[index]
    return column.to_dict("records") if column.ndim > 1 else column


def groups_of_columns(template: Template, columns: Mapping[Hashable, Any], count: int) -> list[CaseGroup]:
    declared = declaration(template.model)
    known = [*declared.parameters, *declared.initial_values, *declared.clamps]
    for key in (key for key in columns if key not in known and not declared.declares(str(key))):
        cure = suggestion(key, known)
        if "{" in str(key):
            cure = "Give the whole name an array of cases × labels."
        elif columns[key].dtype != float:
            cure = f"If it labels the cases, use set_index({key!r})."
        raise ModelError(f"The column {key!r} is no parameter, species or clamp. {cure}")
    if all(column.dtype == float for column in columns.values()):
        return _groups_of_arrays(template, columns, np.arange(count))
    return groups_of_dicts(
        template, [{key: column[n] for key, column in columns.items()} for n in range(count)]
    )


def groups_of_dicts(template: Template, cases: Iterable[Any]) -> list[CaseGroup]:
    by_shapes: dict[Hashable, dict[int, Case]] = {}
    others = {}
    for number, case in enumerate(cases):
        if not isinstance(case, Mapping):
            raise ModelError(f"The cases must be columns of values, {_EXAMPLE}.")
        if all(map(_is_numeric, case.values())):
            shapes = tuple((key, getattr(value, "shape", ())) for key, value in case.items())
            by_shapes.setdefault(shapes, {})[number] = case
        else:
            others[number] = case
    groups = _groups_by_form(template, others)
    for listed in by_shapes.values():
        keys = next(iter(listed.values()))
        columns = {key: np.array([case[key] for case in listed.values()], dtype=float) for key in keys}
        groups += _groups_of_arrays(template, columns, np.array([*listed]))
    return groups


def _groups_of_arrays(
    template: Template, columns: Mapping[Hashable, Floats], members: Ints
) -> list[CaseGroup]:
    def case(row: int) -> Case:
        return {key: column[row] for key, column in columns.items()}

    if not template.takes_as_they_are(case(0)):
        return _groups_by_form(template, {number: case(row) for row, number in enumerate(members.tolist())})
    problem = _own_problem(template, case(0))
    problem = problem or _first_problem(
        template, ((int(members[row]), case(row)) for row in _spread(len(members)))
    )
    numbers = {key: column.reshape(len(members), -1) for key, column in columns.items()}
    return [CaseGroup(CaseBatch(problem, columns), members, numbers)]


def _groups_by_form(template: Template, cases: Mapping[int, Case]) -> list[CaseGroup]:
    """For values such as dicts and time series, each of which is read on its own."""
    by_form: dict[Hashable, dict[int, dict[Hashable, Input]]] = {}
    for number, case in cases.items():
        try:
            inputs = template.inputs(case)
        except CrnflowError as error:
            raise in_case(number, error) from None
        by_form.setdefault(tuple((key, _form(given)) for key, given in inputs.items()), {})[number] = inputs
    groups = []
    for listed in by_form.values():
        members = [*listed]
        problem = _first_problem(
            template, ((members[row], cases[members[row]]) for row in _spread(len(members)))
        )
        keys = listed[members[0]]
        numbers = {
            key: np.array([own[key].numbers[: own[key].given] for own in listed.values()]) for key in keys
        }
        groups.append(CaseGroup(CaseBatch(problem, keys), np.array(members), numbers))
    return groups


def in_case(label: object, error: CrnflowError) -> CrnflowError:
    return type(error)(f"In case {label}: {error}")


def _own_problem(template: Template, case: Case) -> Problem | None:
    """That of the model's own parameters, whose checks it remembers, if the case's have their shapes."""
    own: Mapping[Any, Input] = declaration(template.model).parameters
    is_alike = all(
        key in own and not own[key].varying and own[key].shape == value.shape for key, value in case.items()
    )
    try:
        return template.problem({}) if is_alike and case.keys().isdisjoint(template.parameters) else None
    except CrnflowError:
        return None


def _first_problem(template: Template, cases: Iterable[tuple[int, Case]]) -> Problem:
    """That of the first case that is not refused."""
    errors = []
    for number, case in cases:
        try:
            return template.problem(case)
        except CrnflowError as error:
            errors.append(in_case(number, error))
    raise errors[0]


def _spread(count: int) -> list[int]:
    return [*dict.fromkeys(np.linspace(0, count - 1, min(count, _TRIES)).astype(int).tolist())]


def _form(given: Input) -> Hashable:
    """All that makes an input, but for the numbers that were given."""
    series = tuple(
        (one.sites.tobytes(), one.times.tobytes(), one.stepwise, one.stride) for one in given.varying
    )
    return repr(given.shape), given.positions.tobytes(), series, given.numbers[given.given :].tobytes()


def _is_numeric(value: Any) -> bool:
    return isinstance(value, float | int) or (
        isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    )


def _as_array(key: Hashable, column: Any) -> Any:
    """Of floats if it can be, and else of the values as they are."""
    if isinstance(column, Mapping | str) or not (np.iterable(column) or _is_numeric(column)):
        raise ModelError(
            f"{key!r} needs a value for each case, in a list. One that all share goes in 'parameters'."
        )
    check_room(getattr(column, "size", 0), f"The column {key!r}", cure="Sweep a part of the cases at a time.")
    listed = column if hasattr(column, "__array__") or _is_numeric(column) else list(column)
    is_keyed = isinstance(listed, list) and any(hasattr(value, "items") for value in listed[:1])
    try:
        if not (is_keyed or np.iscomplexobj(listed)):
            return np.array(listed, dtype=float)
    except (TypeError, ValueError):
        pass
    return np.fromiter(listed, dtype=object, count=len(listed))
