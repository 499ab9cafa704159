# %% [markdown]
# # Calibration: a jam between detectors
#
# **Question.** Four detectors saw a synthetic jam pass. What happened between them?

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import crnflow as cf
from crnflow import traffic

warnings.simplefilter("ignore", cf.FitWarning)  # the errors below say the same

# %% [markdown]
# The truth comes from a car-following model, not from the reactions that we fit. First try the simplest road: one
# top speed, everywhere and always. Then let the speed vary in space and time, as `traffic.estimate` does. The
# adjoint is what makes those thousands of unknowns affordable.

# %%
truth = traffic.synthetic_jam(seed=4, duration=400, headway=1.6)
seen = [0, 8, 16, 24]


def error(density):
    """At the cells without a detector, in veh/km."""
    return 1000 * np.sqrt(np.mean(np.delete(density - truth.density, seen, axis=1) ** 2))


readings = np.full(truth.density.shape, np.nan)
readings[:, seen], readings[0] = truth.density[:, seen], truth.density[0]
constant = traffic.calibrate(readings, dt=5, dx=40, jam_density=0.5, speed_bound=30, subcells=1)
detectors = traffic.Detectors(truth.times, truth.positions[seen], truth.density[:, seen], truth.flow[:, seen])
varying = traffic.estimate(detectors, lanes=3, cell_length=40)
assert error(varying.density) < error(constant.density)

figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), sharey=True, layout="constrained")
densities = {
    "synthetic truth": truth.density,
    "one speed": constant.density,
    "a field of speeds": varying.density,
}
for ax, (title, density) in zip(axes, densities.items(), strict=True):
    colours = ax.pcolormesh(truth.times, truth.positions, 1000 * density.T, vmin=0, vmax=450)
    ax.set(title=f"{title}, error {error(density):.0f} veh/km", xlabel="time (s)", ylabel="position (m)")
figure.colorbar(colours, label="density (veh/km)")
plt.show()

# %% [markdown]
# With one speed, the fit gives up and holds the road as it was at the start. Its waves travel upstream only above half of
# the jam density, and too slowly there. The field of speeds carries each jam from one detector to the next.

# %% [markdown]
# **Exercise.** Would drawing straight lines between the detectors have done as well?

# %% [markdown]
# **Answer.** No. A jam travels upstream, so it passes each detector at another time. Straight lines show two half jams
# where there was one whole one.

# %%
lines = traffic.linear_interpolation(detectors, truth.positions)
print(f"{error(lines.density):.0f} against {error(varying.density):.0f} veh/km")
assert error(lines.density) > 1.5 * error(varying.density)
