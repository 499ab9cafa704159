"""A synthetic freeway with ramps, simulated by SUMO as it is and after a change. Shared by tests and benchmarks."""

import subprocess
import xml.etree.ElementTree as ET
from pathlib import Path

import sumo

from crnflow import io

EDGE, EDGES, DURATION = 250.0, 32, 9000
OFF_RAMP, ON_RAMP = 8, 22  # the nodes at which they leave and join
LOOPS = [each for each in range(1, EDGES, 2) if each != ON_RAMP]
#: Vehicles an hour in each quarter of an hour.
MAIN = (3400, 4800, 5700, 6100, 5900, 5200, 4200, 3200, 2400, 2000)
JOINING = (400, 800, 1100, 1300, 1200, 1000, 700, 500, 400, 300)
LEAVING = 0.1


def simulate(folder, factor=1.0, closure=None, seed=1):
    """The loops' readings, and the delay in vehicle hours. A closure is the first and last edge, and two times."""
    folder = Path(folder)
    nodes = [f'<node id="n{n}" x="{n * EDGE}" y="0"/>' for n in range(EDGES + 1)]
    nodes += [
        f'<node id="off" x="{(OFF_RAMP + 1) * EDGE}" y="-40"/>',
        f'<node id="on" x="{(ON_RAMP - 2) * EDGE}" y="-60"/>',
    ]
    edges = [
        f'<edge id="{n}" from="n{n}" to="n{n + 1}" numLanes="{3 + (n == ON_RAMP)}" speed="30" length="{EDGE}"/>'
        for n in range(EDGES)
    ]
    edges += [
        f'<edge id="off" from="n{OFF_RAMP}" to="off" speed="25"/>',
        f'<edge id="on" from="on" to="n{ON_RAMP}" speed="25"/>',
    ]
    joins = [
        ("on", ON_RAMP, 0, 0),
        *((ON_RAMP - 1, ON_RAMP, n, n + 1) for n in range(3)),
        *((ON_RAMP, ON_RAMP + 1, n + 1, n) for n in range(3)),
    ]
    routes = {
        "through": [*range(EDGES)],
        "leaving": [*range(OFF_RAMP), "off"],
        "joining": ["on", *range(ON_RAMP, EDGES)],
    }
    flows = [
        f'<flow id="{name}{n}" type="car" route="{name}" begin="{900 * n}" end="{900 * n + 900}" '
        f'vehsPerHour="{factor * flow}" departLane="free" departSpeed="avg"/>'
        for n, (main, joining) in enumerate(zip(MAIN, JOINING, strict=True))
        for name, flow in zip(routes, ((1 - LEAVING) * main, LEAVING * main, joining), strict=True)
    ]
    extras = [
        f'<inductionLoop id="{n}_{lane}" lane="{n}_{lane}" pos="{EDGE / 2}" period="60" file="loops.xml"/>'
        for n in LOOPS
        for lane in range(3)
    ]
    if closure:
        first, last, begin, end = closure
        closed = "".join(
            f'<closingLaneReroute id="{n}_0" allow="authority"/>' for n in range(first, last + 1)
        )
        extras.append(
            f'<rerouter id="works" edges="{first - 3}"><interval begin="{begin}" end="{end}">{closed}</interval></rerouter>'
        )
    files = {
        "nodes": nodes,
        "edges": edges,
        "connections": [
            '<connection from="{}" to="{}" fromLane="{}" toLane="{}"/>'.format(*each) for each in joins
        ],
        "routes": [
            '<vType id="car" length="4.5" minGap="2" speedDev="0.08" sigma="0.6" tau="1.1"/>',
            *(f'<route id="{name}" edges="{" ".join(map(str, each))}"/>' for name, each in routes.items()),
            *flows,
        ],
        "additional": extras,
    }
    for name, lines in files.items():
        (folder / f"{name}.xml").write_text("\n".join([f"<{name}>", *lines, f"</{name}>"]))
    for command in (
        "netconvert -n nodes.xml -e edges.xml -x connections.xml -o net.xml --no-internal-links -X never",
        f"sumo -n net.xml -r routes.xml -a additional.xml --end {DURATION} --seed {seed} --time-to-teleport -1 "
        "--tripinfo-output trips.xml --tripinfo-output.write-undeparted --no-step-log -X never",
    ):
        program, *arguments = command.split()
        subprocess.run(
            [Path(sumo.SUMO_HOME, "bin", program), *arguments], cwd=folder, check=True, capture_output=True
        )
    delay = sum(
        float(trip.get("timeLoss")) + float(trip.get("departDelay"))
        for trip in ET.parse(folder / "trips.xml").getroot()
    )
    return io.read_detectors(
        folder / "loops.xml", folder / "additional.xml", network=folder / "net.xml"
    ), delay / 3600
