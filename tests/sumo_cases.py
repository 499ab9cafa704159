"""SUMO's own scenarios, run by SUMO and by us. Shared by tests and benchmarks."""

import subprocess
import tempfile
import warnings
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pandas as pd

import crnflow as cf

HOUR = 3600


def by_sumo(program, network, routes, hours):
    """The vehicles that left each edge in each hour; and the hours that all spent, waiting to enter included."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "counts.add.xml").write_text(
            f'<additional><edgeData id="hourly" period="{HOUR}" file="counts.xml"/></additional>'
        )
        options = f"-a counts.add.xml -e {hours * HOUR} --summary-output summary.xml --seed 0"
        options += " -X never --xml-validation.net never --xml-validation.routes never"
        subprocess.run(
            [program, "-n", network, "-r", routes, *options.split()],
            cwd=folder, check=True, capture_output=True,
        )  # fmt: skip
        counts = {
            (round(float(interval.get("begin")) / HOUR), edge.get("id")): int(edge.get("left"))
            + int(edge.get("arrived"))
            for interval in ET.parse(Path(folder, "counts.xml")).getroot()
            for edge in interval
        }
        steps = ET.parse(Path(folder, "summary.xml")).getroot()
        return pd.Series(counts), sum(
            int(each.get("running")) + int(each.get("waiting")) for each in steps
        ) / HOUR


def by_us(network, routes, hours, scheme="trm"):
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        roads = cf.io.read_network(network)
    model = cf.traffic.network(roads, scheme, **cf.io.read_demand(routes, roads))
    run = model.simulate(HOUR * np.arange(hours + 1))
    table = model.link_table(run)
    return table.set_index([table.time_s // HOUR, "link_id"]).flow_veh_h, model.totals(
        run
    ).time_spent_veh_h.iloc[-1]


def share_of_good_counts(ours, theirs):
    """With a GEH under 5, of those that either has traffic for."""
    ours, theirs = np.transpose(
        [(count, theirs.get((int(hour), link), 0)) for (hour, link), count in ours.items()]
    )
    used = ours + theirs > 1
    return np.mean(np.sqrt(2 * (ours - theirs)[used] ** 2 / (ours + theirs)[used]) < 5)
