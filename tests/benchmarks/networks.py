"""Networks against published flows, UXsim and SUMO, and the cost of an hour of Chicago Regional.

usage: python tests/benchmarks/networks.py        (needs ../shared and the bench extra)
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np

from crnflow import traffic

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import network_cases
import sumo_cases
from optional import SHARED


def chicago(scheme):
    began = time.perf_counter()
    roads, flows = network_cases.read_tntp(SHARED, "ChicagoRegional", 1.0)
    model = traffic.network(roads, scheme, flows=flows)
    built = time.perf_counter()
    model.link_table(model.simulate(np.arange(0, 3601, 300)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Chicago Regional, {scheme}: {len(model.nodes):,} compartments, built in {built - began:.1f} s")
    print(f"  {time.perf_counter() - began:.1f} s in all, peak so far {peak:.2f} GB", flush=True)


def beside_sumo(name, hours):
    import sumo

    files = [SHARED / f"data/networks/sumo/{name}.{kind}.xml" for kind in ("net", "rou")]
    theirs, their_hours = sumo_cases.by_sumo(Path(sumo.SUMO_HOME, "bin", "sumo"), *files, hours)
    for scheme in ("ctm", "trm"):
        ours, our_hours = sumo_cases.by_us(*files, hours, scheme)
        share = sumo_cases.share_of_good_counts(ours, theirs)
        print(
            f"{name}, {scheme}: GEH under 5 on {share:.0%}; {our_hours:,.0f} vehicle hours, and SUMO {their_hours:,.0f}"
        )


if __name__ == "__main__":
    for scheme in ("ctm", "trm"):
        chicago(scheme)
    beside_sumo("I24_scenario", 6)
    beside_sumo("roosevelt", 1)
    for scheme in ("ctm", "trm"):
        print(
            f"Anaheim, {scheme}: worst steady flow error {network_cases.anaheim_steady_error(SHARED, scheme)[0]:.3%}"
        )
    print(
        "Anaheim, unmeasured links: {:.1f} veh/h before fitting, {:.1f} after".format(
            *network_cases.anaheim_calibration(SHARED)
        )
    )
    import uxsim

    for name, (arrived, hours) in {
        "crnflow": network_cases.corridor_by_us(),
        "UXsim": network_cases.corridor_by_uxsim(uxsim),
    }.items():
        print(f"Corridor, {name}: {arrived:.0f} arrived by 1,500 s, {hours:.1f} vehicle hours")
