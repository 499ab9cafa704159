# %% [markdown]
# # Single vehicles: the exclusion process
#
# **Question.** If a cell holds one whole car or none, is the flow still k ρ (1 − ρ)?

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf

# %% [markdown]
# The same reaction, fired one event at a time, is the totally asymmetric simple exclusion process. On a ring of
# L cells with N cars, every arrangement is equally likely in the long run. A cell is occupied with probability
# N / L, and the next is then free with probability (L − N) / (L − 1). The rate equations take the two to be
# independent: they are the mean field.


# %%
def ring(cells):
    model = cf.Model(nx.cycle_graph(cells, create_using=nx.DiGraph))
    model.add_species("O")
    model.add_free_space("F", capacity=1, occupied_by=["O"])
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", 1.0, name="move")
    return model


def flow(cells, cars):
    start = {"O": 1.0 * (np.arange(cells) < cars)}
    run = cf.simulate(ring(cells), start, [0, 1000, 50_000], method="ssa", seed=0)
    return run[cf.Average("move")][1].mean()


figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
queue = {"O": 1.0 * (np.arange(60) < 25)}
cf.plot.space_time(cf.simulate(ring(60), queue, np.arange(0, 80, 0.25), method="ssa", seed=0), "O", ax=left)

cars = np.arange(11)
flows = [flow(10, each) for each in cars]
assert np.allclose(flows, cars * (10 - cars) / 90, atol=0.005)
right.plot(cars / 10, flows, "o", label="single cars on 10 cells")
right.plot(cars / 10, cars / 10 * (1 - cars / 10), label="mean field")
right.set(xlabel="density (cars per cell)", ylabel="flow (cars per unit of time)")
right.legend()
plt.show()

# %% [markdown]
# **Exercise.** How long must a half-full ring be for the mean field to be right within 2%?

# %% [markdown]
# **Answer.** The flow is the mean field's times L / (L − 1), so from about 50 cells.

# %%
excess = flow(50, 25) / 0.25 - 1
print(f"{excess:.1%}")
assert abs(excess - 1 / 49) < 0.005
