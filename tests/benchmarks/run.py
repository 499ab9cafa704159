"""crnflow and its peers on the same problems in one run, with a check that the answers agree.

usage: python tests/benchmarks/run.py [PART ...]        (needs ../shared and the bench extra)
"""

import importlib
import sys
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

# The probes of new processes come first, since a child's peak memory starts from its parent's.
PARTS = {
    "start_up": "scale", "memory": "scale", "growth": "scale", "peak_share": "scale", "chicago_routes": "routes",
    "route_growth": "routes", "axis_growth": "routes", "chicago_tolls": "routes", "chains": "stepping",
    "small_gradient": "stepping", "reaction_diffusion": "stepping", "ring": "kinetics", "published": "kinetics",
    "epidemic": "kinetics", "cities": "cities",
    "curated": "biomodels", "pattern": "kinetics", "leaping": "kinetics", "doses": "events", "families": "events",
    "stiff_gradients": "adjoints", "coverage": "fitting", "amici": "fitting", "multistart": "fitting",
    "sweeps": "cases", "road_sweeps": "cases", "small_call": "cases", "sweep_growth": "cases", "two_cores": "cases",
    "scale_free": "graphs", "short_chain": "stepping",
}  # fmt: skip

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    print("A row of the table is: work | peer | our time | theirs | theirs over ours | target")
    for part in sys.argv[1:] or PARTS:
        for line in getattr(importlib.import_module(PARTS[part]), part)():
            print(line, flush=True)
