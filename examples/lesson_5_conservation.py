# %% [markdown]
# # Conservation laws, and why a ring road settles
#
# **Question.** A jam on a ring road dissolves. What stays the same meanwhile, and what tells it where to end?

# %%
import matplotlib.pyplot as plt
import numpy as np

import crnflow as cf

# %% [markdown]
# A conservation law is a sum that no reaction changes, whatever the rates. crnflow finds them all from the
# stoichiometric matrix: each cell's space, and the number of cars.

# %%
small = cf.traffic.road(4, 4, max_speed=1, jam_density=1, ends="ring")
for law in cf.structure(small).conservation_laws:
    print(law)

# %% [markdown]
# They leave the state a whole class to move in. In it, the free energy Σ O ln O + F ln F can only fall, as in
# a closed vessel of chemicals, and its one minimum is the even spread.

# %%
ring = cf.traffic.road(30, 30, max_speed=1, jam_density=1, ends="ring")
start = {"O": np.where(np.arange(30) < 8, 0.95, 0.2)}
run = cf.simulate(ring, start, np.linspace(0, 120, 121))
free_energy = (run["O"] * np.log(run["O"]) + run["F"] * np.log(run["F"])).sum(axis=1)
assert np.allclose(run.amount("O").sum(axis=1), 12)
assert (np.diff(free_energy) < 0).all()

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
cf.plot.space_time(run, "O", ax=left)
right.plot(run.times, free_energy)
right.set(xlabel="time (s)", ylabel="free energy")
plt.show()

# %% [markdown]
# **Exercise.** Predict the final density. How much slower does a ring of twice as many cells settle?

# %% [markdown]
# **Answer.** 12 cars on 30 cells give 0.4. The longest wave fades by the scheme's diffusion, at the rate 1 − cos(2π / L),
# so twice the ring takes about four times as long.

# %%
end = cf.steady_state(ring, start)
longer = cf.steady_state(cf.traffic.road(60, 60, max_speed=1, jam_density=1, ends="ring"), {"O": 0.4})
slower = end.eigenvalues[0].real / longer.eigenvalues[0].real
print(f"{end['O'].mean():.2f}, and {slower:.2f} times slower")
assert np.allclose(end["O"], 0.4)
assert abs(slower - 4) < 0.05
