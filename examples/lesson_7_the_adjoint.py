# %% [markdown]
# # What an adjoint is
#
# **Question.** How can one backward run give the effect of every rate on the result?

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf

# %%
model = cf.Model(nx.path_graph(40, create_using=nx.DiGraph))
model.add_species("O")
model.add_free_space("F", capacity=1, occupied_by=["O"])
model.add_parameter("k", np.where(np.arange(39) == 20, 0.15, 0.4), on="edges")
model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k", name="move")
model.clamp(0, O=0.4)
model.clamp(39, O=0.0)

source = cf.source(model, backend="numpy")
print(source[source.index("def step") : source.index("def tangent")])

# %% [markdown]
# In the adjoint, `O_new_bar` is what one more car in each cell after the step would be worth to the result.
#
# 1. A move takes a car from i to j, so it is worth `O_new_bar[j] - O_new_bar[i]`. That is `move_weight`.
# 2. The rate is k O[i] F[j]. Each thing that it reads gets that worth, times the rate's derivative by it.
# 3. The shares of O[i] and O[j] go into `O_bar`, for the step before. The share of k adds up over all steps.
#
# This is the chain rule, last step first. Here the result is the flow that leaves a road with one slow edge.

# %%
start, times, mean_flow = {"O": 0.2}, [0, 300], cf.Average("move")
run, pullback = cf.adjoint(model, start, times, dt=1)
gradient = pullback({mean_flow: np.eye(39)[-1]})["k"]
assert gradient.argmax() == 20

plt.bar(np.arange(39), gradient)
plt.gca().set(xlabel="edge", ylabel="gain in outflow for each unit of k")
plt.show()

# %% [markdown]
# **Exercise.** Check the gradient at the slow edge by finite differences. How many runs would all 39 take?

# %% [markdown]
# **Answer.** Two for each edge, 78 in all. The adjoint took one run forward and one back, however many rates there are.

# %%
nudge = 1e-6 * np.eye(39)[20]
ahead, behind = (
    cf.simulate(model, start, times, "euler", dt=1, parameters={"k": model.parameters["k"] + change})[
        mean_flow
    ][0, -1]
    for change in (nudge, -nudge)
)
print(gradient[20], (ahead - behind) / 2e-6)
assert np.isclose(gradient[20], (ahead - behind) / 2e-6, rtol=1e-6)
