import functools
import runpy

import numpy as np
import pandas as pd
import pytest
from scoring import NGSIM, baseline_errors, coverage, errors, quiet_estimate, read_ngsim, sensors, thinned

from crnflow import traffic


@pytest.mark.parametrize("name", NGSIM)
def test_measured_freeways_are_estimated_within_the_targets(shared, name):
    (detectors, truth), (lanes, *targets) = read_ngsim(shared, name), NGSIM[name]
    state = traffic.estimate(detectors, lanes)
    tables = [
        pd.read_csv(shared / "data" / "ngsim" / f"{file}.csv")
        for file in (f"{name}_detectors", f"{name.split('_')[0]}_truth")
    ]
    scores = runpy.run_path(shared / "score_estimate.py")["score"](*tables, state.to_pandas())
    assert (scores.loc["estimate"] <= targets).all()
    np.testing.assert_allclose(
        [*baseline_errors(truth, detectors), errors(state, truth, detectors)], scores, rtol=1e-6
    )
    assert 0.82 <= coverage(state, truth) <= 0.96  # as on the corridors
    if name in ("us101_3", "i80_4"):  # the benchmark thins them all
        with_gaps = quiet_estimate(thinned(detectors, 0.2), lanes)
        assert (errors(with_gaps, truth, detectors) < 1.15 * scores.loc["estimate"]).all()


# In the short record the road fills up, which must not be taken for vehicles that leave it.
@pytest.mark.parametrize(
    ("seed", "headway", "duration", "places"),
    [(12, 1.4, 900, [0, 5, 14, 18, 24]), (1, 1.6, 300, [0, 6, 12, 18, 24])],
)
def test_the_estimate_beats_adaptive_smoothing_in_synthetic_jams(seed, headway, duration, places):
    truth = traffic.synthetic_jam(seed, duration=duration, headway=headway)
    detectors = sensors(truth, places)
    ours = errors(quiet_estimate(detectors, 3), truth, detectors)
    assert (ours[:2] < baseline_errors(truth, detectors)[1][:2]).all()


@pytest.fixture(scope="module")
def corridors(peer, tmp_path_factory):
    peer("sumo")
    import sumo_corridor

    demands = {"rush hour": sumo_corridor.RUSH_HOUR, "free flow": sumo_corridor.FREE_FLOW}
    return functools.cache(
        lambda name: sumo_corridor.simulate_corridor(tmp_path_factory.mktemp("sumo"), demands[name], 2)
    )


@pytest.mark.xdist_group("sumo")
@pytest.mark.parametrize("demand", ["rush hour", "free flow"])
@pytest.mark.parametrize("interval", [30, 300])
def test_loops_500_m_apart_beat_adaptive_smoothing_on_a_sumo_corridor(corridors, demand, interval):
    truth, detectors, lanes = corridors(demand).case(interval)
    ours = errors(quiet_estimate(detectors, lanes), truth, detectors)
    assert (ours[:2] < baseline_errors(truth, detectors)[1][:2]).all()


@pytest.mark.xdist_group("sumo")
def test_edie_agrees_with_the_edge_densities_of_sumo(corridors):
    corridor = corridors("rush hour")
    # On the end edges SUMO also counts the time before a vehicle's first sample and after its last.
    np.testing.assert_allclose(
        corridor.truth(300).density[:, 1:-1], corridor.edge_density[:, 1:-1], rtol=0.02
    )
