import pytest

from crnflow._words import counted


@pytest.mark.parametrize(
    ("count", "noun", "text"),
    [
        (1, "trajectory", "1 trajectory"),
        (2, "trajectory", "2 trajectories"),
        (0, "row", "0 rows"),
        (1200, "row", "1,200 rows"),
        (3, "complex", "3 complexes"),
        (2, "linkage class", "2 linkage classes"),
    ],
)
def test_a_count_agrees_with_its_noun(count, noun, text):
    assert counted(count, noun) == text
