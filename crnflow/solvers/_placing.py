"""Choosing whether a run's kernels go along the model's axes, or have them written out."""

from typing import Any

from crnflow.codegen import CompiledModel, Placement
from crnflow.model import TIME, Model, Reference, declaration, model_of, references
from crnflow.solvers._inputs import gather_inputs
from crnflow.solvers._solver import STOCHASTIC
from crnflow.symbolic import Unrolling, can_unroll, conditions


def placement_for(model: CompiledModel, method: str) -> Placement:
    """Firings, events and switches are followed one by one, so a label that has any becomes a species of its own."""
    if (model.declared.over or model.declared.supports) and (
        method in STOCHASTIC
        or model.cached(_has_labelled_events)
        or (method == "auto" and model.cached(_has_labelled_switches))
    ):
        return model.unrolled_placement
    return model.placement


def without_axes(model: Model, initial: Any, parameters: Any) -> tuple[Model, Any, Any]:
    """The same three, with each label as a species or a parameter of its own, at every node."""
    declared = declaration(model)
    if not (declared.over or declared.supports):
        return model, initial, parameters
    unrolling, inputs = Unrolling(declared), gather_inputs(declared, initial, parameters)
    starts, values = (
        unrolling.inputs({key: inputs[key] for key in of or ()}) for of in (initial, parameters)
    )
    return model_of(unrolling.declared), starts, values


def _has_labelled_events(model: CompiledModel) -> bool:
    declared = model.declared
    targets = [target for event in declared.events.values() for target, _ in event.assignments]
    reads_labels = declared.reads_labels(*(part for parts in declared.event_parts for part in parts))
    return reads_labels or any("{" in target or target in declared.supports for target in targets)


def _has_labelled_switches(model: CompiledModel) -> bool:
    declared = model.declared
    labelled = [flow for flow in declared.flows.values() if declared.reads_labels(*flow.parts)]
    laws = declared.with_reductions(*(flow.rate for flow in labelled))
    changing = declared.with_reductions(*(flow.rate for flow in labelled if flow.equation.changes))
    return can_unroll(declared) and bool(conditions(*laws) or Reference(TIME) in references(*changing))
