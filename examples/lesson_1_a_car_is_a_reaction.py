# %% [markdown]
# # A car moving on is a reaction
#
# **Question.** A road of two cells has all its cars in the first. How fast do they move to the second?

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf

# %% [markdown]
# Call the occupied share of a cell O, and the free share F = 1 − O. To move on, a car needs free space
# ahead, and it leaves free space behind. A chemist would write that as a reaction.

# %%
model = cf.Model(nx.DiGraph([(0, 1)]))
model.add_species("O")
model.add_free_space("F", capacity=1, occupied_by=["O"])
model.add_parameter("k", 0.5)
model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k")
print(cf.rate_equations(model))

# %% [markdown]
# By hand: mass action gives dO₀/dt = −k O₀ (1 − O₁), as SymPy says. No car is lost, so O₀ + O₁ = 1, and
# dO₀/dt = −k O₀². The solution is O₀ = 1 / (1 + k t).

# %%
times = np.linspace(0, 20, 41)
run = cf.simulate(model, {"O": [1, 0]}, times)
assert np.allclose(run["O"][:, 0], 1 / (1 + 0.5 * times))

plt.plot(times, run["O"], label=["first cell", "second cell"])
plt.plot(times, 1 / (1 + 0.5 * times), "k.", label="by hand")
plt.gca().set(xlabel="time (s)", ylabel="occupied share")
plt.legend()
plt.show()

# %% [markdown]
# **Exercise.** Start with 0.8 in the first cell and 0.7 in the second. Where do they end?

# %% [markdown]
# **Answer.** The second cell fills, and then nothing can move. The first keeps 0.8 + 0.7 − 1 = 0.5.

# %%
end = cf.steady_state(model, {"O": [0.8, 0.7]})
print(end)
assert np.allclose(end["O"], [0.5, 1])
