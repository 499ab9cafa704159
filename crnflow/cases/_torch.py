"""A prepared run as a PyTorch function. Under ``torch.func.vmap`` all cases arrive in one call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch

from crnflow.cases._differentiable import ArrayFunction, Differentiable
from crnflow.errors import ModelError


def torch_function(differentiable: Differentiable) -> Callable[..., Any]:
    def solve(*values: Any, **named: Any) -> Any:
        given = differentiable.by_key(values, named)
        floats = [value for value in given.values() if torch.is_tensor(value) and value.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, [value.dtype for value in floats] or [torch.float64])
        device = floats[0].device if floats else None
        tensors = {
            key: value.to(dtype)
            if torch.is_tensor(value)
            else torch.tensor(value, dtype=dtype, device=device)
            for key, value in given.items()
        }
        function, cases = differentiable.for_shapes(
            {key: tuple(tensor.shape) for key, tensor in tensors.items()}
        )
        outputs = _Solve.apply(
            function, *(tensors[key].expand((*cases, *form.shape)) for key, form in function.forms.items())
        )
        return outputs[0] if len(outputs) == 1 else outputs

    return solve


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(function: ArrayFunction, *values: Any) -> tuple[Any, ...]:
        return _like(values[0], function.forward(_arrays(values)))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.function = inputs[0]
        context.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(context: Any, *weights: Any) -> tuple[Any, ...]:
        return None, *_Pull.apply(context.function, *context.saved_tensors, *weights)

    @staticmethod
    def vmap(
        info: Any, axes: Sequence[int | None], function: ArrayFunction, *tensors: Any
    ) -> tuple[Any, int]:
        return _Solve.apply(function, *_cases_first(info.batch_size, axes[1:], tensors)), 0


class _Pull(torch.autograd.Function):
    """A function of its own, so that ``vmap`` can batch a gradient too."""

    @staticmethod
    def forward(function: ArrayFunction, *tensors: Any) -> tuple[Any, ...]:
        arrays, count = _arrays(tensors), len(function.forms)
        return _like(tensors[0], function.pullback(arrays[:count], arrays[count:]))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(context: Any, *weights: Any) -> None:
        raise ModelError("A run has no second derivatives. Take finite differences of its gradient.")

    @staticmethod
    def vmap(
        info: Any, axes: Sequence[int | None], function: ArrayFunction, *tensors: Any
    ) -> tuple[Any, int]:
        return _Pull.apply(function, *_cases_first(info.batch_size, axes[1:], tensors)), 0


def _cases_first(count: int, axes: Sequence[int | None], tensors: Sequence[Any]) -> list[Any]:
    pairs = zip(axes, tensors, strict=True)
    return [
        tensor.expand((count, *tensor.shape)) if axis is None else tensor.movedim(axis, 0)
        for axis, tensor in pairs
    ]


def _arrays(tensors: Sequence[Any]) -> list[Any]:
    return [tensor.detach().to("cpu", torch.float64).numpy() for tensor in tensors]


def _like(tensor: Any, arrays: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(torch.as_tensor(array, dtype=tensor.dtype, device=tensor.device) for array in arrays)
