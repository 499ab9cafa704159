# %% [markdown]
# # Route choice and Braess's paradox
#
# **Question.** Every driver takes the quickest route. Can a new road then make everyone slower?

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf

plt.style.use("tableau-colorblind10")

# %% [markdown]
# Two routes lead from home to work. Each has a narrow bridge, which slows down as it fills, and a long wide highway.
# A shortcut lets drivers take both bridges and neither highway. Each vehicle's destination is a variant of its
# species, and switching to a quicker route is one more reaction.

# %%
LINKS = {  # free-flow seconds, and capacity in veh/s
    ("home", "north"): (100, 1), ("north", "work"): (210, 30),
    ("home", "south"): (210, 30), ("south", "work"): (100, 1),
}  # fmt: skip
SHORTCUT, departures = {("north", "south"): (10, 30)}, np.arange(600, 7201, 600)


def trip_times(links, demand=0.98):
    roads = nx.DiGraph()
    for link, (seconds, capacity) in links.items():
        roads.add_edge(
            *link, length=20 * seconds, max_speed=20, capacity=capacity, jam_density=0.3 * capacity
        )
    city = cf.traffic.network(roads, trips={("home", "work"): demand}, routing="adaptive")
    return city.travel_time(city.simulate([0, 9000]), "home", "work", departures)


without, added = trip_times(LINKS), trip_times(LINKS | SHORTCUT)
plt.plot(departures / 60, without, label="without the shortcut")
plt.plot(departures / 60, added, label="with it")
plt.gca().set(xlabel="departure (min)", ylabel="trip time (s)")
plt.legend()
plt.show()
assert added[-1] > without[-1]

# %% [markdown]
# Nobody can gain by switching back, so this is a user equilibrium (Wardrop's). But each driver on the shortcut
# loads both bridges, and does not count what that costs the others.

# %% [markdown]
# **Exercise.** Does the shortcut also harm at night, with a third of the demand?

# %% [markdown]
# **Answer.** No. The bridges then stay quick, so the shortcut saves time. The paradox needs congestion.

# %%
without, added = (trip_times(each, demand=0.33)[-1] for each in (LINKS, LINKS | SHORTCUT))
print(without, added)
assert added < without - 60
