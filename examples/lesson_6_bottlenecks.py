# %% [markdown]
# # Bottlenecks, signals and junctions
#
# **Question.** Two roads merge into one that ends at a traffic light. Where do the queues form?

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf

plt.style.use("tableau-colorblind10")

# %% [markdown]
# Each lane can carry 1,800 veh/h, and a light that is green for half of the time passes half of that. The two
# roads bring 1,200 veh/h, so 300 veh/h are left over. They queue at the light, and then past the junction.

# %%
roads = nx.DiGraph()
for link, length in {("main", "merge"): 1500, ("side", "merge"): 1500, ("merge", "light"): 300}.items():
    roads.add_edge(*link, length=length, lanes=1, max_speed=15)
roads.add_edge("light", "end", length=300, lanes=1, max_speed=15)
times = np.arange(0, 1801, 60)


def links(green):
    """With ``green`` seconds of green in each minute."""
    switches = np.ravel([times, times + green], order="F")
    light = cf.TimeSeries(switches, np.tile([1, 0], len(times)), "step")
    demand = {"main": 800 / 3600, "side": 400 / 3600}
    city = cf.traffic.network(roads, "ctm", demand=demand, signals={("merge", "light"): light}, time_step=1)
    return city.link_table(city.simulate(times))


table = links(green=30)
for link, rows in table.groupby("link", sort=False):
    plt.plot(rows.time_s / 60, rows.queue_m, label=" to ".join(link))
plt.gca().set(xlabel="time (min)", ylabel="queue (m)")
plt.legend()
plt.show()

last = table[table.time_s == times[-2]].set_index("link")
print(last.flow_veh_h.round())  # each link's mean; the main road's includes what still drives up to its queue
assert abs(last.flow_veh_h[[("light", "end")]].item() - 900) < 20

# %% [markdown]
# At the merge, two roads that both queue would share the flow equally. The side road asks for less than its half,
# so it gets all that it asks for, and the main road bears the queue.

# %% [markdown]
# **Exercise.** How much green in each minute keeps the queue from growing?

# %% [markdown]
# **Answer.** The light must pass 1,200 of 1,800 veh/h, so more than 40 s.

# %%
queues = {green: float(links(green).groupby("time_s").queue_m.sum().iloc[-1]) for green in (36, 44)}
print(queues)
assert queues[44] < 100 < queues[36]
