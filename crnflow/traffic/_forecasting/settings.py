"""A tracker's constants. They were chosen on other stretches and days than those on which it is scored."""

from dataclasses import dataclass

from crnflow._units import SECONDS_PER_HOUR


@dataclass(frozen=True)
class TrackerSettings:
    """The units are metres and seconds."""

    wave_speed: float = 6.0
    wave_life: float = 1200.0
    wave_sd: float = 5.0
    wave_length: float = 400.0
    level_drift: float = 0.1
    level_length: float = 500.0
    noise: float = 1.2  # of a speed over 30 s
    least_noise: float = 0.3
    members: int = 48
    reach: float = 900.0  # of a reading
    recent: float = 200.0  # the spans of the two running means
    usual: float = 900.0
    memory: float = 4 * SECONDS_PER_HOUR  # of the forecast combination
    prior_weight: float = 40.0  # forecasts, each a whole horizon apart, that the first weights count for
    neighbours: float = 700.0
    surroundings: float = 3000.0
    relaxation: float = 0.8  # the weight of their mean, far ahead


SETTINGS = TrackerSettings()
