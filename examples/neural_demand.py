"""A PyTorch network learns a road's demand from the clock and the weather, through synthetic readings far downstream.

The road is a layer of the network: its adjoint carries the error at the detector back to the entrance.

usage: python examples/neural_demand.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import crnflow as cf

KNOTS, TIMES = np.arange(0, 1801, 100.0), np.arange(0, 2101, 60.0)  # s
DETECTOR, NOISE = 27, 0.001  # a cell; veh/m
TRAINING_DAYS, UNSEEN_DAYS = 24, 16


def true_demand(rain):
    """Days × knots: the density at the entrance. Rain makes the rush later and heavier."""
    rain = rain[:, None]
    return 0.01 + (0.025 + 0.02 * rain) * np.exp(-(((KNOTS - 600 - 500 * rain) / 300) ** 2))


def main(picture="neural_demand.png", epochs=400):
    road = cf.traffic.road(6000, 30, max_speed=25, upstream=cf.TimeSeries(KNOTS, np.full(len(KNOTS), 0.01)))
    solve = cf.prepare(road, {"O": 0.01}, TIMES, inputs=[("O", 0)], method="euler", dt=4)
    densities = solve.to_torch("O")  # days × knots, to days × times × cells

    random = np.random.default_rng(0)
    rain = random.uniform(0, 1, TRAINING_DAYS + UNSEEN_DAYS)
    exact = solve.sweep(true_demand(rain))["O"][..., DETECTOR]
    readings = torch.tensor(exact + random.normal(0, NOISE, exact.shape), dtype=torch.float32)
    clock_and_rain = np.stack(np.broadcast_arrays(KNOTS / 450 - 2, 2 * rain[:, None] - 1), axis=-1)
    features = torch.tensor(clock_and_rain, dtype=torch.float32)

    torch.manual_seed(0)
    layers = (
        torch.nn.Linear(2, 24),
        torch.nn.Tanh(),
        torch.nn.Linear(24, 24),
        torch.nn.Tanh(),
        torch.nn.Linear(24, 1),
    )
    network = torch.nn.Sequential(*layers)

    def demand(days):
        return 0.075 * torch.sigmoid(network(features[days])[..., 0] - 1)

    def error(days):
        return (densities(demand(days))[..., DETECTOR] - readings[days]).square().mean().sqrt() / NOISE

    training, unseen = slice(TRAINING_DAYS), slice(TRAINING_DAYS, None)
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(epochs):
        optimiser.zero_grad()
        error(training).backward()
        optimiser.step()

    learned = error(unseen).item()
    usual = (readings[training].mean(dim=0) - readings[unseen]).square().mean().sqrt().item() / NOISE
    print(
        f"On unseen days the error is {learned:.1f} times the noise, and that of the mean day {usual:.1f} times."
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", sharey=True)
    days = TRAINING_DAYS + np.argsort(rain[unseen])[[0, UNSEEN_DAYS // 2, -1]]
    with torch.no_grad():
        for day, colour in zip(days, ("C0", "C1", "C2"), strict=True):
            left.plot(KNOTS / 60, 1000 * true_demand(rain)[day], color=colour, label=f"rain {rain[day]:.1f}")
            left.plot(KNOTS / 60, 1000 * demand(day).numpy(), "--", color=colour)
            right.plot(TIMES / 60, 1000 * readings[day].numpy(), ".", color=colour)
            right.plot(TIMES / 60, 1000 * densities(demand(day))[:, DETECTOR].numpy(), "--", color=colour)
    left.set(
        xlabel="minutes",
        ylabel="density (veh/km)",
        title="At the entrance on unseen days: true, and learned (dashed)",
    )
    right.set(xlabel="minutes", title="At the detector: read, and predicted (dashed)")
    left.legend()
    figure.savefig(picture, dpi=130)
    return learned, usual


if __name__ == "__main__":
    main(*sys.argv[1:2])
