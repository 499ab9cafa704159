"""Choosing whether a run's kernels go along the model's axes, or have them written out."""

from typing import Any

from crnflow.codegen import Placement, UnrolledPlacement, nested_flows
from crnflow.model import (
    TIME,
    Declaration,
    Model,
    Reference,
    Unrolling,
    can_unroll,
    declaration,
    model_of,
    references,
)
from crnflow.solvers._inputs import gather_inputs
from crnflow.solvers._solver import STOCHASTIC
from crnflow.symbolic import conditions


def placement_for(declared: Declaration, method: str) -> Placement:
    """Firings, events and switches are followed one by one, so a label that has any becomes a species of its own."""
    if declared.nested_names and (
        method in STOCHASTIC
        or declared.derived(_has_labelled_events)
        or ((method == "auto" or declared.events) and declared.derived(_has_labelled_switches))
    ):
        return declared.derived(UnrolledPlacement)
    return declared.derived(Placement)


def without_axes(model: Model, initial: Any, parameters: Any) -> tuple[Model, Any, Any]:
    """The same three, with each label as a species or a parameter of its own."""
    declared = declaration(model)
    if not (declared.over or declared.supports):
        return model, initial, parameters
    unrolling, inputs = declared.derived(Unrolling), gather_inputs(declared, initial, parameters)
    starts, values = (
        unrolling.inputs({key: inputs[key] for key in each or ()}) for each in (initial, parameters)
    )
    return model_of(unrolling.declared), starts, values


def _has_labelled_events(declared: Declaration) -> bool:
    return any(
        declared.is_nested(*parts) or any("{" in target for target, _ in event.assignments)
        for event, parts in zip(declared.events.values(), declared.event_parts, strict=True)
    )


def _has_labelled_switches(declared: Declaration) -> bool:
    """In a model that cannot be written out, they are left to the error control."""
    laws = [flow.rate for flow in declared.derived(nested_flows).values() if flow.equation.changes]
    return can_unroll(declared) and bool(conditions(*laws) or Reference(TIME) in references(*laws))
