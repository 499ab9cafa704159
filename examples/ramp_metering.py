"""Ramp metering, optimised with the adjoint, on a synthetic corridor.

In the rush hour a queue forms at the merge and blocks the exit upstream of it, which delays drivers
who never pass the merge. Holding vehicles on the ramp keeps that exit open.

usage: python examples/ramp_metering.py [--out DIR]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf
from crnflow import traffic

RAMP = "ramp", "merge"
TIMES = np.arange(0, 5401, 60.0)


def corridor(scheme: str, metering: cf.TimeSeries | None) -> traffic.Network:
    roads = nx.DiGraph()
    roads.add_edge("start", "fork", length=3000, lanes=3, max_speed=28)
    roads.add_edge("fork", "merge", length=500, lanes=2, max_speed=28)
    roads.add_edge("merge", "end", length=1000, lanes=2, max_speed=28)
    roads.add_edge("fork", "exit", length=300, lanes=2, max_speed=20)
    roads.add_edge(*RAMP, length=400, lanes=1, max_speed=20)
    return traffic.network(
        roads,
        scheme,
        demand={
            "start": cf.TimeSeries([0, 2400], [4500 / 3600, 2000 / 3600], "step"),
            "ramp": cf.TimeSeries([0, 2400], [1300 / 3600, 400 / 3600], "step"),
        },
        turns={("start", "fork"): {("fork", "merge"): 0.65, ("fork", "exit"): 0.35}},
        metering={} if metering is None else {RAMP: metering},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/ramp_metering"))
    out = parser.parse_args().out

    guess = cf.TimeSeries(np.arange(0, 5400, 300), np.full(18, 1000 / 3600), "step")
    best = traffic.optimize_controls(corridor("ctm-smooth", guess), TIMES, metering=(200 / 3600, 1800 / 3600))
    plan = best.values["metering"][RAMP]

    # The plan is found on the smooth model and judged on the sharp one.
    figure, (rates, vehicles) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    for label, metering in (("no metering", None), ("optimised metering", plan)):
        model = corridor("ctm", metering)
        totals = model.totals(model.simulate(TIMES))
        print(f"{label}: {totals.time_spent_veh_h.iloc[-1]:.1f} vehicle hours, queues included")
        vehicles.plot(TIMES / 60, totals.waiting + totals.on_links, label=label)
    rates.step(plan.times / 60, plan.values * 3600, where="post", color="C1")
    rates.set(xlabel="time (min)", ylabel="metering rate (veh/h)", ylim=(0, 1900))
    vehicles.set(xlabel="time (min)", ylabel="vehicles under way or waiting", title="Synthetic corridor")
    vehicles.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "metering.png")


if __name__ == "__main__":
    main()
