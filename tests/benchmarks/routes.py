"""Route choice on Chicago beside UNsim, each in a new process on one core; tolls there; and how the work grows."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))
from optional import SHARED

BEGAN = time.perf_counter()


def _timed(call):
    """Its result and the moment of its first, and the least time of two more."""
    result, first, best = call(), time.perf_counter() - BEGAN, float("inf")
    for _ in range(2):
        start = time.perf_counter()
        call()
        best = min(best, time.perf_counter() - start)
    return result, first, best


def _by_us():
    import numpy as np
    from route_cases import CHICAGO_END, chicago, for_an_hour

    import crnflow as cf

    model, times = for_an_hour(*chicago(SHARED), routing="adaptive"), np.linspace(0, CHICAGO_END, 13)
    cells = model._layout.cells
    under_way = (
        cells.volumes * (np.arange(cells.count) < cells.road_count + len(cells.queues)) * times[1] / 3600
    )

    def forward():
        return float(np.sum(model.simulate(times)[cf.Average("O")] * under_way))

    return forward, lambda: cf.adjoint(model, {}, times, dt=model.time_step, wrt="demand")[1](
        {cf.Average("O"): under_way}
    )


def _by_unsim():
    import jax
    import unsim
    from route_cases import CHICAGO_END, chicago, unsim_world
    from unsim.unsim_diff import simulate_duo, total_travel_time, world_to_jax

    values, config = world_to_jax(unsim_world(unsim, *chicago(SHARED), CHICAGO_END, "duo"))
    forward = jax.jit(
        lambda each: total_travel_time(simulate_duo(each, config, differentiable=False), config)
    )
    gradient = jax.jit(
        jax.grad(
            lambda rates: total_travel_time(
                simulate_duo(values._replace(od_demand_rate=rates), config), config
            )
        )
    )
    return lambda: float(forward(values)) / 3600, lambda: gradient(values.od_demand_rate).block_until_ready()


def _probe(name):
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, __file__, name],
            capture_output=True,
            check=True,
            env=os.environ | {"CRNFLOW_CACHE_DIR": cache},
        )
    return json.loads(done.stdout)


def chicago_routes():
    from timing import Race

    ours, theirs = _probe("us"), _probe("unsim")
    for key, work, target in (
        ("forward", "run", 4),
        ("gradient", "gradient by all demands", 3),
        ("first", "first result", 5),
    ):
        yield Race(f"Chicago with adaptive routes: {work}", "UNsim", ours[key], theirs[key], target)
    yield f"Peak memory: {ours['GB']:.2f} GB, and UNsim {theirs['GB']:.1f}"
    yield f"Vehicle hours: {ours['hours']:,.0f} and {theirs['hours']:,.0f}"


def chicago_tolls():
    import numpy as np
    from route_cases import CHICAGO_END, chicago, for_an_hour

    from crnflow import traffic

    times, city = np.linspace(0, CHICAGO_END, 21), chicago(SHARED)
    for options in (
        {"routing": "shortest"},
        {"routing": "adaptive"},
        {"routing": "adaptive", "fixed_share": 0.5},
    ):
        model = for_an_hour(*city, **options)
        line = f"Chicago, {options}: {model.totals(model.simulate(times)).time_spent_veh_h.iloc[-1]:,.0f} vehicle hours"
        if options["routing"] == "adaptive":
            tolled = traffic.optimize_controls(model, times, tolls=(0, 600), iterations=25)
            line += f", and {tolled.history[-1]:,.0f} with tolls"
        yield line


def route_growth():
    """Synthetic grids with about Anaheim's 914 links and 38 destinations, and with ten times the links, then both."""
    import tracemalloc

    import networkx as nx
    import numpy as np
    from route_cases import for_an_hour
    from timing import fastest

    for side, ends in ((16, 38), (49, 38), (49, 380)):
        graph, random = nx.grid_2d_graph(side, side).to_directed(), np.random.default_rng(0)
        for link in graph.edges.values():
            link.update(length=random.uniform(600, 1200), max_speed=15, lanes=2)
        zones = [list(graph)[each] for each in random.choice(len(graph), ends, replace=False)]
        trips = {(origin, end): 0.1 / ends for origin in zones for end in zones}
        tracemalloc.start()
        model = for_an_hour(graph, trips, routing="adaptive", time_step=10)
        model.simulate([0, 3600])
        peak, size = tracemalloc.get_traced_memory()[1], len(graph.edges) * ends
        tracemalloc.stop()
        (seconds,) = fastest(lambda model=model: model.simulate([0, 3600]), seconds=1)[1]
        name = f"{len(graph.edges):,} links × {ends} destinations"
        yield f"{name}: {1e6 * seconds / size:.1f} µs and {peak / size:,.0f} bytes for each"


def axis_growth():
    script = (
        "import time, axis_models, crnflow; made = axis_models.epidemic({}, 1000); t = time.perf_counter(); "
        "crnflow.adjoint(*made, [0, 1e-9], dt=1)[1]({{'I': 1}}); print(time.perf_counter() - t)"
    )
    for ages in (2, 16, 64):
        with tempfile.TemporaryDirectory() as cache:
            seconds = subprocess.check_output(
                [sys.executable, "-c", script.format(ages)],
                cwd=Path(__file__).resolve().parents[1],
                env=os.environ | {"CRNFLOW_CACHE_DIR": cache},
            )
        yield f"{ages} ages on 1,000 towns: {float(seconds):.2f} s to compile the step and its adjoint"


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    forward, gradient = {"us": _by_us, "unsim": _by_unsim}[sys.argv[1]]()
    hours, first, seconds = _timed(forward)
    found = {"hours": hours, "first": first, "forward": seconds, "gradient": _timed(gradient)[2]}
    print(json.dumps(found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}))
