"""An ensemble filter follows a synthetic epidemic from its daily cases, and sees the contact rate fall.

usage: python examples/epidemic_tracking.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import crnflow as cf
from crnflow.calibration import EnsembleFilter, Observation

DAYS, AHEAD = 70, 21


def main(picture="epidemic_tracking.png"):
    model = cf.Model()
    model.add_species("S", "I", "R")
    model.add_parameter("contact", 0.3)
    model.add_reaction("S + I -> 2 I", "contact / 1e6", name="infect")
    model.add_reaction("I -> R", 0.2)
    start, truth = {"S": 1e6, "I": 50}, cf.TimeSeries([0, 35], [0.4, 0.18], "step")
    run = cf.simulate(model, start, np.arange(DAYS + AHEAD + 1), parameters={"contact": truth})
    cases = np.random.default_rng(0).poisson(run[cf.Average("infect")][:, 0])

    follower = EnsembleFilter(model, start, spread={"I": 0.5, "contact": 0.3}, drift={"contact": 0.05})
    rates = []
    for day, count in enumerate(cases[:DAYS], 1):
        follower.update(
            day, [Observation("infect", [count], average=True, noise=np.sqrt(count) + 0.05 * count)]
        )
        rates.append(follower.mean("contact"))
    later = np.arange(DAYS, DAYS + AHEAD) + 1
    band = np.quantile(follower.forecast(cf.Average("infect"), later)[:, :, 0], [0.05, 0.95], axis=0)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(run.times[1:], cases, "k.", markersize=3, label="synthetic cases")
    left.fill_between(later, *band, alpha=0.4, label=f"90% forecast from day {DAYS}")
    right.plot([0, 35, 35, DAYS], [0.4, 0.4, 0.18, 0.18], "k--", label="truth")
    right.plot(np.arange(DAYS) + 1, rates, label="filter")
    for ax, label in ((left, "new cases a day"), (right, "contact rate")):
        ax.set(xlabel="day", ylabel=label)
        ax.legend()
    figure.savefig(picture, dpi=130)
    return np.array(rates)


if __name__ == "__main__":
    main(*sys.argv[1:2])
