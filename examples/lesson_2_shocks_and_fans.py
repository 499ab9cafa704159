# %% [markdown]
# # From reactions to the LWR equation
#
# **Question.** What do many small cells do where light traffic meets dense traffic?

# %%
import matplotlib.pyplot as plt
import numpy as np

import crnflow as cf

# %% [markdown]
# Between two cells of nearly the same density ρ, the reaction moves f(ρ) = v ρ (1 − ρ/ρm) cars a second. As the
# cells shrink, the rate equations become the Lighthill-Whitham-Richards equation, ∂ρ/∂t + ∂f(ρ)/∂x = 0.
#
# Take v = ρm = 1, and a jump from `left` to `right` at x = 0. If the density rises, the jump is a shock that
# moves at (f(right) − f(left)) / (right − left) = 1 − left − right. If it falls, it opens into a fan in which
# each density travels at f′(ρ) = 1 − 2ρ.

# %%
x = np.linspace(-1, 1, 800, endpoint=False) + 1 / 800
road = cf.traffic.road(2, len(x), max_speed=1, jam_density=1)


def exact(left, right):
    """The Riemann solution at t = 1."""
    if left < right:
        return np.where(x < 1 - left - right, left, right)
    return np.clip((1 - x) / 2, right, left)


def by_reactions(left, right):
    return cf.simulate(road, {"O": np.where(x < 0, left, right)}, [0, 1], method="euler")["O"][-1]


figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="constrained")
for ax, (title, jump) in zip(
    axes, {"the end of a queue": (0.4, 0.9), "a green light": (0.9, 0.1)}.items(), strict=True
):
    ax.plot(x, by_reactions(*jump), label="reactions")
    ax.plot(x, exact(*jump), "k--", label="exact")
    ax.set(title=title, xlabel="position", ylabel="density")
    assert np.abs(by_reactions(*jump) - exact(*jump)).mean() < 0.005
plt.legend()
plt.show()

# %% [markdown]
# **Exercise.** Traffic of density 0.25 runs into a queue. How dense is the queue if its end stands still?

# %% [markdown]
# **Answer.** The shock's speed 1 − 0.25 − right is zero for right = 0.75. Both sides then carry the same flow.

# %%
position = x[np.argmax(by_reactions(0.25, 0.75) > 0.5)]
print(f"After one unit of time the shock is at x = {position:.3f}")
assert abs(position) < 0.01
