# %% [markdown]
# # Forecasting stop-and-go waves
#
# **Question.** Where should you look to know the speed at a detector three minutes from now?

# %%
import matplotlib.pyplot as plt
import numpy as np

import crnflow as cf

plt.style.use("tableau-colorblind10")

# %% [markdown]
# Downstream. In a queue, waves run against the traffic at about 20 km/h, so what is a kilometre ahead now arrives
# in three minutes. Here a synthetic road ends in a bottleneck that tightens and eases at random.

# %%
times, random = np.arange(0, 3601.0, 30), np.random.default_rng(1)
end = cf.TimeSeries(times[::4], random.uniform(0.04, 0.12, len(times[::4])))
road = cf.traffic.road(4000, 160, scheme="ctm", capacity=0.7, upstream=0.03, downstream=end)
run = cf.simulate(road, {"O": 0.07}, times, "euler")
cells = np.arange(20, 160, 16)
flow = run[cf.Average("move")][:, cells]
speed = flow / run[cf.Average("O")][:, cells] + random.normal(0, 0.2, flow.shape)

# %% [markdown]
# A `Tracker` takes the readings one interval at a time. Its ensemble Kalman filter keeps a map of the waves between
# the detectors, and moves that map on to forecast.

# %%
tracker, forecasts = cf.traffic.Tracker(25.0 * cells, 30, ahead=[180]), []
for row, time in enumerate(times[:-1]):
    tracker.update(time, flow[row], speed[row])
    forecasts.append(tracker.forecast().speed_km_h)
forecast, measured, last = np.array(forecasts)[30:-6], 3.6 * speed[36:], 3.6 * speed[30:-6]

plt.plot(times[36:-1] / 60, measured[:, 3], "k.", label="measured")
plt.plot(times[36:-1] / 60, forecast[:, 3], label="forecast 3 minutes before")
plt.plot(times[36:-1] / 60, last[:, 3], ":", label="the reading 3 minutes before")
plt.gca().set(xlabel="time (min)", ylabel="speed (km/h)")
plt.legend()
plt.show()

# %% [markdown]
# **Exercise.** At which detector does the forecast gain least on the last reading?

# %% [markdown]
# **Answer.** At the last ones. Their waves come from beyond the road's end, where nobody measures.

# %%
ratios = np.std(forecast - measured, axis=0) / np.std(last - measured, axis=0)
print(ratios.round(2))
assert ratios[3] < 0.5 < ratios[-1]
