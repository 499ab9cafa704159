"""The factors between SI, in which everything is worked out, and the units that people read."""

KM_H_PER_M_S = 3.6
SECONDS_PER_MINUTE = 60
SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86_400
METRES_PER_KM = 1000
METRES_PER_MILE = 1609.344
