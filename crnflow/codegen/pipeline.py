"""The compile pipeline: lower, differentiate, schedule, emit, load. All that is kept of a model is kept here."""

import contextlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from crnflow._imports import without_collecting
from crnflow.codegen.autodiff.switches import switch_detector
from crnflow.codegen.autodiff.transforms import JacobianEntry, adjoint, jacobian, tangent
from crnflow.codegen.ir.nests import Nest
from crnflow.codegen.ir.statements import Function
from crnflow.codegen.lower.flows import lower
from crnflow.codegen.lower.routine_types import Kernel
from crnflow.codegen.lower.signature import KernelKind, Transform
from crnflow.codegen.runtime.binding import Binding, Buffers
from crnflow.codegen.runtime.buffers import aligned_zeros
from crnflow.codegen.runtime.jit import Effort, MachineCode, compile_function
from crnflow.codegen.runtime.kernels import CompiledKernel, InterpretedKernel
from crnflow.codegen.schedule.addressing import Addresses, JacobianPlaces, Temporary, temporaries_of
from crnflow.codegen.schedule.initialisation import with_fused_initialisation
from crnflow.codegen.schedule.layout import BufferLayout
from crnflow.codegen.schedule.lookup import LookupKey
from crnflow.codegen.schedule.placement import Placement, UnrolledPlacement
from crnflow.codegen.schedule.region import Region
from crnflow.codegen.schedule.stencils import schedule, with_own_times
from crnflow.codegen.schedule.tiles import Tiling, tiling_of
from crnflow.model import Declaration, Input
from crnflow.symbolic import Switches, Unrolling

_Made = TypeVar("_Made")

JACOBIAN = KernelKind(stepped=False, transform=Transform.JACOBIAN)


class _Recent(dict[Hashable, Any]):
    """The ``most`` entries that were last asked for."""

    def __init__(self, most: int) -> None:
        self._most = most

    def made(self, key: Hashable, make: Callable[[], _Made]) -> _Made:
        found = self.pop(key, None)
        self[key] = found = make() if found is None else found
        with contextlib.suppress(KeyError, RuntimeError):  # another thread may be here too
            while len(self) > self._most:
                del self[next(iter(self))]
        return found


# Models that differ only in their values or in the size of their graph share these.
_NESTS, _CODE = _Recent(16), _Recent(256)


class _Code(NamedTuple):
    machine_code: MachineCode
    keys: list[LookupKey]
    temporaries: list[Temporary]


class CompiledModel:
    """A declaration with its kernels and its layout, each made when it is first needed. ``compiled_model`` gives it."""

    def __init__(self, declared: Declaration) -> None:
        self.declared = declared
        #: What a ``StepLimiter`` remembers.
        self.step_limits: dict[str, Any] = {}
        self._kept: dict[Hashable, Any] = {}
        self._bindings: dict[Placement, tuple[Mapping[Hashable, Input], Binding, Buffers]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return compiled_model, (self.declared,)

    def kernel(self, kind: KernelKind, native: bool, tile: Region | None = None) -> Kernel:
        """In machine code if ``native``, and else in NumPy. One that has a "scratch" serves one thread."""
        key = kind, native, tile
        if key in self._kept:
            return self._kept[key]
        if not native:
            nests = self.optimised(kind)
            addresses = Addresses(self.layout, temporaries_of(nests))
            return self._kept.setdefault(key, InterpretedKernel(nests, addresses, self.layout.geometry))
        region = tile or (self.cached(_node_by_node) if kind.cases else self.layout)
        code, numbers, scratch_size = self.cached(CompiledModel._linked, kind, region)
        arrays = () if region.pattern.one_site else (region.geometry, region.lists)
        if ("scratch",) not in code.keys:
            return self._kept.setdefault(key, CompiledKernel(code.machine_code, arrays, numbers, region))
        scratch = aligned_zeros(scratch_size)
        numbers = [*numbers]
        numbers[code.keys.index(("scratch",))] = scratch.ctypes.data
        return CompiledKernel(code.machine_code, arrays, numbers, (region, scratch))

    def nests(self, kind: KernelKind) -> list[Nest]:
        """Lower and differentiate."""
        return self._transformed(kind)[0]

    def function(self, kind: KernelKind, region: Region, name: str) -> tuple[Function, list[LookupKey]]:
        """Schedule."""
        nests, holds_clamps = self.optimised(kind), kind.stepped and not kind.transform
        start = Addresses(self.layout, temporaries_of(nests)).start
        if kind.cases and not kind.stepped:
            nests = with_own_times(nests)
        function, keys = schedule(
            name, nests, region, start, holds_clamps and not self.layout.signature.has_tables
        )
        return replace(function, cases=kind.cases), keys

    def _transformed(self, kind: KernelKind) -> tuple[list[Nest], list[list[JacobianEntry]]]:
        signature = self.layout.signature

        def make() -> tuple[list[Nest], list[list[JacobianEntry]]]:
            nests = lower(signature, kind)
            match kind.transform:
                case Transform.TANGENT:
                    nests = tangent(nests)
                case Transform.ADJOINT:
                    nests = adjoint(nests, kind.wrt)
                case Transform.JACOBIAN:
                    return jacobian(nests)
                case Transform.TIME_SWITCHES | Transform.STATE_SWITCHES:
                    of_state = kind.transform is Transform.STATE_SWITCHES
                    nests = switch_detector(nests, signature, kind.wrt, of_state)
            return nests, []

        return _NESTS.made((signature, kind), make)

    def optimised(self, kind: KernelKind) -> list[Nest]:
        return with_fused_initialisation(self.nests(kind), self.layout.signature)

    def _linked(self, kind: KernelKind, region: Region) -> tuple[_Code, list[int], int]:
        """Emit and load. Also gives the numbers that the code looks up in this region, and the size of its "scratch"."""

        @without_collecting()
        def emit() -> _Code:
            function, keys = self.function(kind, region, "kernel")
            # A well-mixed model's right-hand side has no loop, and is a small part of an error-controlled step.
            effort = (
                Effort.NONE if region.pattern.one_site and not (kind.stepped or kind.cases) else Effort.FULL
            )
            return _Code(compile_function(function, effort), keys, temporaries_of(self.optimised(kind)))

        code = _CODE.made((region.signature, region.pattern, kind), emit)
        addresses = Addresses(self.layout, code.temporaries if code.keys else ())
        return code, addresses.looked_up(code.keys, region), addresses.sizes["scratch"]

    @cached_property
    def layout(self) -> BufferLayout:
        return BufferLayout(self.declared)

    @cached_property
    def tiling(self) -> Tiling | None:
        return tiling_of(self.layout)

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.declared)

    def jacobian_places(self) -> JacobianPlaces:
        """Where the entries that the kernel ``JACOBIAN`` stores belong."""
        nests, entries = self._transformed(JACOBIAN)
        return Addresses(self.layout, temporaries_of(nests)).jacobian_places(nests, entries)

    @cached_property
    def placement(self) -> Placement:
        return Placement(self.declared, self.layout)

    @cached_property
    def unrolled_placement(self) -> Placement:
        unrolling = Unrolling(self.declared)
        return UnrolledPlacement(self.declared, unrolling, compiled_model(unrolling.declared).layout)

    def bind(self, placement: Placement, inputs: Mapping[Hashable, Input]) -> tuple[Binding, Buffers]:
        """The latest binding serves again while the inputs keep their shapes, as in a sweep."""
        if placement in self._bindings:
            earlier, binding, buffers = self._bindings[placement]
            changed = {key: given for key, given in inputs.items() if given is not earlier[key]}
            if all(given.is_shaped_as(earlier[key]) for key, given in changed.items()):
                return binding, binding.fill({key: given.numbers for key, given in changed.items()}, buffers)
        binding = Binding(placement, inputs)
        buffers = binding.fill({key: given.numbers for key, given in inputs.items()})
        self._bindings[placement] = inputs, binding, buffers
        return binding, buffers

    def cached(self, make: Callable[..., _Made], *arguments: Hashable) -> _Made:
        """``make(self, *arguments)``, worked out once: for what a solver derives from the model."""
        key = make, *arguments
        if key not in self._kept:
            self._kept.setdefault(key, make(self, *arguments))
        return self._kept[key]


def compiled_model(declared: Declaration) -> CompiledModel:
    """The one of a declaration, which keeps it, so that the two are freed together."""
    kept = vars(declared)
    return kept.get("compiled") or kept.setdefault("compiled", CompiledModel(declared))


def _node_by_node(model: CompiledModel) -> Region:
    return model.layout.node_by_node()
