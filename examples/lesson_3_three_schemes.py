# %% [markdown]
# # TRM, Lax-Friedrichs and Godunov
#
# **Question.** Three schemes solve the same equation. Why do their shocks differ, and how long may a step be?

# %%
import matplotlib.pyplot as plt
import numpy as np

import crnflow as cf

plt.style.use("tableau-colorblind10")

# %% [markdown]
# The TRM's flow between two cells is the mean of f at both, minus a term in their difference. That term is a
# diffusion of v Δx / 2, which smears every front. Lax-Friedrichs has a diffusion of Δx² / (2 Δt), which is
# larger, and Godunov has the least that keeps the solution free of wiggles.

# %%
x = np.linspace(-1, 1, 80, endpoint=False) + 1 / 80
start, dx = {"O": np.where(x < 0, 0.2, 0.8)}, 2 / 80


def shock(scheme, dt):
    road = cf.traffic.road(2, len(x), max_speed=1, jam_density=1, scheme=scheme)
    return cf.simulate(road, start, [0, 1], method="euler", dt=dt)["O"][-1]


def smear(scheme, dt):
    """The exact shock stands still, so any change is an error."""
    return np.abs(shock(scheme, dt) - start["O"]).sum() * dx


for scheme in ("godunov", "trm", "lax-friedrichs"):
    plt.plot(x, shock(scheme, dx / 2), ".-", label=f"{scheme}, error {smear(scheme, dx / 2):.3f}")
assert smear("godunov", dx / 2) < smear("trm", dx / 2) < smear("lax-friedrichs", dx / 2)
plt.gca().set(xlabel="position", ylabel="density", xlim=(-0.5, 0.5))
plt.legend()
plt.show()

# %% [markdown]
# In one step a cell can lose the share v Δt / Δx of its cars. Above 1 it would lose more than it has, so crnflow
# refuses such a step.

# %%
try:
    shock("trm", 2 * dx)
except cf.SimulationError as refusal:
    print(refusal)

# %% [markdown]
# **Exercise.** Halve the step. What happens to the error of Lax-Friedrichs, and to that of the TRM?

# %% [markdown]
# **Answer.** Lax-Friedrichs gets about twice as bad, since Δt divides its diffusion. The TRM's does not depend on Δt.

# %%
ratios = [smear(scheme, dx / 4) / smear(scheme, dx / 2) for scheme in ("lax-friedrichs", "trm")]
print(np.round(ratios, 2))
assert np.allclose(ratios, [2, 1], atol=0.3)
