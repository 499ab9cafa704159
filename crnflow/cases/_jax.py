"""A prepared run as a JAX function. Under ``vmap`` all cases arrive in one call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from crnflow.cases._differentiable import ArrayFunction, Differentiable, Shape


def jax_function(differentiable: Differentiable) -> Callable[..., Any]:
    def solve(*values: Any, **named: Any) -> Any:
        arrays = {
            key: jnp.asarray(value, dtype=float)
            for key, value in differentiable.by_key(values, named).items()
        }
        function, cases = differentiable.for_shapes({key: array.shape for key, array in arrays.items()})
        whole = [jnp.broadcast_to(arrays[key], (*cases, *form.shape)) for key, form in function.forms.items()]
        outputs = _with_pullback(function, cases)(whole)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    return solve


def _with_pullback(function: ArrayFunction, cases: Shape) -> Any:
    def forward(values: list[Any]) -> list[Any]:
        return _on_the_host(function.forward, function.output_shapes(cases), values)

    def backward(values: list[Any], weights: list[Any]) -> tuple[list[Any]]:
        return (_on_the_host(function.pullback, [value.shape for value in values], values, weights),)

    solve = jax.custom_vjp(forward)
    solve.defvjp(lambda values: (forward(values), values), backward)
    return solve


def _on_the_host(function: Callable[..., Any], shapes: list[Shape], *arguments: list[Any]) -> list[Any]:
    dtype = arguments[0][0].dtype

    def call(*arrays: Any) -> list[Any]:
        return [found.astype(dtype, copy=False) for found in function(*arrays)]

    results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    return jax.pure_callback(call, results, *arguments, vmap_method="broadcast_all")
