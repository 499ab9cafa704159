"""A run that is checked and bound once, and then solved for many values."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array
from crnflow.cases._batch import CaseBatch
from crnflow.cases._differentiable import Differentiable
from crnflow.cases._forms import Form, form_of
from crnflow.cases._reading import CaseGroup, read_columns
from crnflow.cases._result import Sweep
from crnflow.cases._sweep import read_template, solved_sweep
from crnflow.errors import ModelError, suggestion
from crnflow.model import Model, TimeSeries
from crnflow.solvers import Key, Problem, Run
from crnflow.solvers._simulate import warn_unless_finite
from crnflow.solvers._solver import STOCHASTIC, with_seed


def prepare(
    model: Model,
    initial: Mapping[str, Any] | Run | None,
    times: ArrayLike,
    inputs: Iterable[Hashable] | None = None,
    **options: Any,
) -> "Prepared":
    """A run as a function of some inputs, for an optimiser or a sampler of your own.

    Parameters
    ----------
    inputs
        The parameters, species (their initial values) and clamps that a call may give. By default, all parameters.
    options
        As in ``simulate``. Without a seed, each stochastic call draws a new one.

    Raises
    ------
    ModelError, SimulationError
        As ``simulate`` does before it takes a step.

    Examples
    --------
    >>> solve = prepare(Model.from_text("-> A, k", k=1.0), {}, [0, 2], inputs=["k"])
    >>> solve(k=3)["A"].round(6).ravel()
    array([0., 6.])
    """
    template, keys = read_template(model, initial, times, **options)
    problem = template.problem({})
    names = model.parameters if inputs is None else [inputs] if isinstance(inputs, str) else inputs
    allowed = [name for name in names if inputs is not None or name not in problem.declared.fixed]
    return Prepared(CaseBatch(problem, allowed), keys, options.get("seed") is None)


class Prepared:
    """What ``prepare`` returns. Several threads may call it at once.

    Each method takes values by name, or in the order of ``inputs``; any that is left out keeps its own.
    A number, or an array in the shape that the input was given in or with a value for each site, is quickest.

    Attributes
    ----------
    inputs
        The keys that a call may give.
    """

    def __init__(self, batch: CaseBatch, record: Sequence[Key], draws_seeds: bool) -> None:
        self._batch, self._problem, self._keys, self.inputs = batch, batch.problem, tuple(record), batch.keys
        self._draws_seeds = draws_seeds and batch.problem.options.method in STOCHASTIC
        self._batches: dict[Hashable, CaseBatch] = {}
        self._singles = {key for key in self.inputs if self._problem.inputs[key].shape in ((), (1,))}
        self._labelled = [key for key in batch.shapes(self._keys) if self._problem.outputs.labels(key)]

    def __call__(self, /, *values: Any, **named: Any) -> Run:
        """The ``Run`` that ``simulate`` would give with these values."""
        batch, numbers, _ = self._read(self._by_key(values, named))
        return self._run(batch, numbers)

    def adjoint(
        self, /, *values: Any, **named: Any
    ) -> tuple[Run, Callable[[Mapping[Key, Any]], dict[Any, Any]]]:
        """The run and its pullback, as from ``crnflow.adjoint``. The gradient is by the values that this call gives."""
        self._require_gradients()
        if not (given := self._by_key(values, named)):
            raise ModelError("Give the values by which to differentiate, as in solve.adjoint(k=0.5).")
        batch, numbers, forms = self._read(given)

        def pullback(weights: Mapping[Key, Any]) -> dict[Any, Any]:
            pulled = batch.pullback(numbers, 1, batch.problem.outputs.weights(weights))
            for error in pulled.failures.values():
                raise error
            warn_unless_finite(pulled.arrays)
            return {key: _shaped(batch, key, rows[0], forms.get(key)) for key, rows in pulled.arrays.items()}

        return self._run(batch, numbers), pullback

    def sweep(self, /, *columns: Any, **named: Any) -> Sweep:
        """The ``Sweep`` of many cases at once. Each array has a first axis for them. A table of columns will do too."""
        if (
            len(columns) == 1
            and not named
            and (isinstance(columns[0], Mapping) or hasattr(columns[0], "columns"))
        ):
            named, columns = dict(columns[0].items()), ()
        arrays, labels = read_columns(self._by_key(columns, named))
        if strangers := [key for key, array in arrays.items() if array.dtype != float]:
            raise ModelError(
                f"{strangers[0]!r} must be an array of numbers here. For other values, use crnflow.sweep."
            )
        forms = {
            key: form_of(key, self._problem.inputs[key], array.shape, 1) for key, array in arrays.items()
        }
        numbers = {key: forms[key].rows(array) for key, array in arrays.items()}
        group = CaseGroup(self._batch_for(forms), np.arange(len(labels)), numbers)
        return solved_sweep(Sweep([group], arrays, labels), self._keys, None)

    def to_jax(self, *outputs: Key) -> Callable[..., Any]:
        """A JAX function from values to some outputs, which works under ``jit``, ``grad`` and ``vmap``.

        Several outputs come as a tuple. Leading axes beyond an input's shape are cases, and broadcast.
        """
        from crnflow.cases._jax import jax_function

        return jax_function(self._differentiable(outputs))

    def to_torch(self, *outputs: Key) -> Callable[..., Any]:
        """The same as ``to_jax`` for PyTorch, with ``backward`` and ``torch.func``."""
        from crnflow.cases._torch import torch_function

        return torch_function(self._differentiable(outputs))

    def to_dict(self) -> dict[str, Any]:
        """The arguments that make it again."""
        return {"batch": self._batch, "record": list(self._keys), "draws_seeds": self._draws_seeds}

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, tuple(self.to_dict().values())

    def __repr__(self) -> str:
        problem, inputs = self._problem, ", ".join(map(str, self.inputs))
        return f"<Prepared run by {problem.options.method!r} at {len(problem.times):,} times, as a function of {inputs}>"

    def _by_key(self, values: tuple[Any, ...], named: dict[str, Any]) -> dict[Any, Any]:
        for name in named:
            if name not in self.inputs:
                raise ModelError(
                    f"{name!r} is not among the inputs that were prepared. {suggestion(name, self.inputs)}"
                )
        if not values:
            return named
        if len(values) > len(self.inputs) or not named.keys().isdisjoint(self.inputs[: len(values)]):
            raise ModelError(f"Give each input once. In order they are {', '.join(map(repr, self.inputs))}.")
        return dict(zip(self.inputs, values, strict=False)) | named

    def _read(self, given: dict[Any, Any]) -> tuple[CaseBatch, dict[Hashable, Floats], dict[Hashable, Form]]:
        """The batch for one case, its numbers, and the form of each that is an array."""
        numbers, forms = {}, {}
        for key, value in given.items():
            # A single float is the commonest by far.
            if key in self._singles and isinstance(value, float) and math.isfinite(value):
                numbers[key], forms[key] = np.array([[value]]), _SINGLE
            elif hasattr(value, "items") or isinstance(value, TimeSeries | str):
                return self._read_as_a_run_does(given)
            else:
                array = finite_array(value, repr(key))
                forms[key] = form_of(
                    key, self._problem.inputs[key], array.shape, 0 if array.size > 1 else None
                )
                numbers[key] = forms[key].rows(array)
        return self._batch_for(forms), numbers, forms

    def _read_as_a_run_does(
        self, given: dict[Any, Any]
    ) -> tuple[CaseBatch, dict[Hashable, Floats], dict[Hashable, Form]]:
        model, initial, times, parameters, options, *rest = self._arguments()
        given = {
            key: value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            for key, value in given.items()
        }
        starts = {key: value for key, value in given.items() if key in self._problem.declared.initial_values}
        others = {key: value for key, value in given.items() if key not in starts}
        problem = Problem(model, initial | starts, times, parameters | others, options, *rest)
        return (
            CaseBatch(problem, given),
            {key: problem.numbers[key][None, : problem.inputs[key].given] for key in given},
            {},
        )

    def _arguments(self) -> tuple[Any, ...]:
        options = self._problem.options
        return self._problem.arguments(
            with_seed(replace(options, seed=None)) if self._draws_seeds else options
        )

    def _batch_for(self, forms: Mapping[Hashable, Form]) -> CaseBatch:
        kind = tuple(forms.items())
        if self._draws_seeds or not (batch := self._batches.get(kind)):
            problem, by_site = self._problem, [key for key, form in forms.items() if form.by_site]
            if by_site or self._draws_seeds:
                model, initial, times, parameters, options, _, resumed = self._arguments()
                problem = Problem(model, initial, times, parameters, options, by_site, resumed)
            batch = self._batches[kind] = CaseBatch(problem, forms)
        return batch

    def _run(self, batch: CaseBatch, numbers: dict[Hashable, Floats]) -> Run:
        solved, problem = batch.solve(numbers, 1, self._keys), batch.problem
        if solved.failures:
            raise solved.failures[0]
        stored, step = {key: array[0] for key, array in solved.arrays.items()}, solved.steps.item()
        for key in self._labelled:
            stored[key] = stored[key].reshape(*stored[key].shape[:-1], -1, *problem.outputs.labels(key))
        own = {key: rows[0] for key, rows in numbers.items()}
        return Run._of_case(problem, own, stored, None if math.isnan(step) else step)

    def _require_gradients(self) -> None:
        if (method := self._problem.options.method) in STOCHASTIC:
            raise ModelError(f"The method {method!r} has no gradient. Use 'auto' or 'euler'.")

    def _differentiable(self, outputs: tuple[Key, ...]) -> Differentiable:
        self._require_gradients()
        outputs = tuple(
            key for part in outputs for key in (part if isinstance(part, list | tuple) else [part])
        )
        if not outputs:
            raise ModelError("Name the outputs, as in solve.to_jax('A').")
        self._problem.outputs.weights(dict.fromkeys(outputs, 0.0))  # refuses one that has no gradient
        return Differentiable(self._problem, outputs, self._by_key, self._batch_for)


_SINGLE = Form((), 1)


def _shaped(batch: CaseBatch, key: Hashable, flat: Floats, form: Form | None) -> Any:
    if form is None:
        return batch.problem.inputs[key].shaped(flat)
    return flat.reshape(form.shape) if form.shape else float(flat.sum())
