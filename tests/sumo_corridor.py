"""A synthetic freeway with a lane drop, simulated by SUMO. Shared by tests and benchmarks."""

import subprocess
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sumo

from crnflow import io, traffic

CELL, CELLS, DROP, DURATION = 100.0, 46, 38, 5400
#: Vehicles an hour in each quarter of an hour. Two lanes carry about 4,000.
RUSH_HOUR, FREE_FLOW = (2600, 4300, 5000, 4400, 2800, 2200), (1200, 2000, 2600, 2200, 1500, 900)


@dataclass
class Corridor:
    vehicles: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    edge_density: np.ndarray  # SUMO's own, in veh/m: 5 minutes × edges
    loops: np.ndarray  # 30 s × cells × (count, sum of 1 / speed), from induction loops at the cells' centres

    def truth(self, interval):
        edges = np.arange(0, DURATION + 1, interval), CELL * np.arange(CELLS + 1)
        return traffic.edie(self.vehicles, self.times, self.positions, *edges)

    def case(self, interval):
        """Once the road has filled: the truth, flow and speed at loops 500 m apart, and the lanes."""
        cells, rows, truth = list(range(2, CELLS - 2, 5)), slice(300 // interval, None), self.truth(interval)
        sums = self.loops[:, cells].reshape(-1, interval // 30, len(cells), 2).sum(axis=1)[rows]
        count, pace = sums[..., 0], sums[..., 1]
        speed = np.divide(count, pace, out=np.full(count.shape, np.nan), where=count > 0)
        truth = traffic.Field(
            truth.times[rows], truth.positions, truth.density[rows], truth.flow[rows], truth.speed[rows]
        )
        detectors = traffic.Detectors(truth.times, truth.positions[cells], flow=count / interval, speed=speed)
        return truth, detectors, {0: 3, DROP * CELL: 2}


def lanes_at(cell):
    return 3 if cell < DROP else 2


def simulate_corridor(folder, demand=RUSH_HOUR, seed=1):
    folder = Path(folder)
    files = {
        "nodes.xml": [
            "<nodes>",
            *(f'<node id="n{n}" x="{n * CELL}" y="0"/>' for n in range(CELLS + 1)),
            "</nodes>",
        ],
        "edges.xml": [
            "<edges>",
            *(
                f'<edge id="{n}" from="n{n}" to="n{n + 1}" numLanes="{lanes_at(n)}" '
                f'speed="30" length="{CELL}"/>'
                for n in range(CELLS)
            ),
            "</edges>",
        ],
        "routes.xml": [
            '<routes><vType id="car" length="4.5" minGap="2" speedDev="0.08" sigma="0.6" tau="1.1"/>',
            f'<route id="all" edges="{" ".join(map(str, range(CELLS)))}"/>',
            *(
                f'<flow id="{n}" type="car" route="all" begin="{900 * n}" end="{900 * n + 900}" '
                f'period="exp({flow / 3600})" departLane="free" departSpeed="avg"/>'
                for n, flow in enumerate(demand)
            ),
            "</routes>",
        ],
        "outputs.xml": [
            '<additional><edgeData id="edges" file="means.xml" period="300"/>',
            *(
                f'<inductionLoop id="{n}_{lane}" lane="{n}_{lane}" pos="{CELL / 2}" '
                'period="30" file="loops.xml"/>'
                for n in range(CELLS)
                for lane in range(lanes_at(n))
            ),
            "</additional>",
        ],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines))
    commands = [
        "netconvert -n nodes.xml -e edges.xml -o net.xml --no-internal-links -X never",
        f"sumo -n net.xml -r routes.xml -a outputs.xml --end {DURATION + 1} --seed {seed} "
        "--time-to-teleport -1 "
        "--fcd-output tracks.xml --fcd-output.attributes lane,pos,speed --no-step-log -X never",
    ]
    for program, *arguments in map(str.split, commands):
        subprocess.run(
            [Path(sumo.SUMO_HOME, "bin", program), *arguments], cwd=folder, check=True, capture_output=True
        )
    return Corridor(*_tracks(folder), _edge_density(folder), _loops(folder))


def _tracks(folder):
    tracks = io.read_trajectories(folder / "tracks.xml")
    # SUMO stamps a position with the start of the step that led to it.
    return tracks.vehicles, tracks.times + 1, tracks.positions


def _edge_density(folder):
    density = np.zeros((DURATION // 300, CELLS))
    for row, interval in zip(density, ET.parse(folder / "means.xml").getroot(), strict=False):
        for edge in interval:
            row[int(edge.get("id"))] = float(edge.get("density", 0)) / 1000
    return density


def _loops(folder):
    loops = io.read_detectors(folder / "loops.xml", folder / "outputs.xml", network=folder / "net.xml")
    np.testing.assert_allclose(loops.positions, CELL * (np.arange(CELLS) + 0.5))
    assert not loops.faults.any()  # a lane that ends is often empty, and that is no fault
    return 30 * np.nan_to_num(np.stack([loops.flow, loops.density], axis=-1))
