import numpy as np
import pytest

from crnflow._clock import Clock, duration_seconds, duration_text

HOUR = 3600


@pytest.mark.parametrize(
    ("start", "zone", "texts", "hours"),
    [
        ("2024-05-13 06:00:00", None, ("7:30", "8:15"), (1.5, 2.25)),
        ("2024-05-13 06:00:00", None, ("5:00", "7:00"), (-1, 1)),
        ("2024-05-13 06:00:00", None, ("2024-05-13 7:00", "8:00"), (1, 2)),
        ("2024-05-13 23:00:00", None, ("23:45", "0:15"), (0.75, 1.25)),
        ("2024-05-13 23:00:00", None, ("0:15", "0:45"), (1.25, 1.75)),
        # From local midnight. In spring the clocks skip 2:00 to 3:00, and in autumn they repeat 1:00 to 2:00.
        ("2024-03-10 08:00:00 UTC", "America/Los_Angeles", ("1:00", "3:30"), (1, 2.5)),
        ("2024-11-03 07:00:00 UTC", "America/Los_Angeles", ("0:30", "2:00"), (0.5, 3)),
    ],
)
def test_a_span_is_read_on_the_records_own_clock(start, zone, texts, hours):
    np.testing.assert_allclose(Clock(start, zone, 0, 4 * HOUR).span(*texts), HOUR * np.array(hours))


def test_without_dates_a_time_counts_from_midnight():
    clock = Clock(None, None, 6 * HOUR, 30 * HOUR)
    assert clock.span("7:30", "25:00") == (7.5 * HOUR, 25 * HOUR)
    assert (clock.label(25 * HOUR), clock.label(25 * HOUR, with_day=True)) == ("25:00", "day 2 01:00")


@pytest.mark.parametrize("seconds", [0, 59.9999996, 0.125, -30, 3 * 86_400 + 61.5])
def test_a_duration_survives_being_written(seconds):
    assert duration_seconds(duration_text(seconds)) == pytest.approx(seconds, abs=1e-6)
