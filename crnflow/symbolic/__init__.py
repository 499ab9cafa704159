"""Rate equations, Jacobians and bounds. Internal: users reach it through ``crnflow``."""

from crnflow.symbolic._derivatives import conditions, definitions, without_free_space
from crnflow.symbolic._losses import runs_backward, vanishes_with
from crnflow.symbolic._null_space import left_null_space
from crnflow.symbolic._step_limit import StepLimit, StepLimiter
from crnflow.symbolic._structure import Structure, structure
from crnflow.symbolic._switches import Switches, with_peaks, with_ramps
from crnflow.symbolic._system import jacobian, rate_equations
from crnflow.symbolic._unrolling import Unrolling, can_unroll, unrolled

__all__ = [
    "StepLimit", "StepLimiter", "Structure", "Switches", "Unrolling", "can_unroll", "conditions",
    "definitions", "jacobian", "left_null_space", "rate_equations", "runs_backward", "structure", "unrolled",
    "vanishes_with", "with_peaks", "with_ramps", "without_free_space",
]  # fmt: skip
