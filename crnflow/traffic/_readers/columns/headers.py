"""What a column's name says: its role, its unit, and whatever is left."""

import functools
import re

from crnflow._units import LENGTH_UNITS
from crnflow.tables.formats.numbers import tidy
from crnflow.tables.inference.vocabulary import InferredColumn, Unit
from crnflow.traffic._readers.columns.units import COUNT, UNIT_WORDS, read_unit

MEASURED = ("density", "flow", "speed", "occupancy")

# In order: the first role with a word in the name is the name's role, so "detector_speed" is a speed.
_ROLES = {
    "occupancy": "occupancy occ",
    "density": "density dens",
    "speed": "speed velocity vel spd",
    "flow": "flow flowrate volume vol count counts intensity",
    "time": "time timestamp datetime date t epoch begin start",
    "position": "position pos x distance chainage offset milepost milemarker postmile mp pm mileage kmpost kilometrage",
    "observed": "observed",
    "kind": "type",
    "lanes": "lanes",
    "lane": "lane",
    "direction": "direction dir",
    "road": "road freeway fwy route highway hwy",
    "name": "detector det station sensor loop site vds radar file filename location vehicle veh car track id name",
}
_FILLER_TEXT = (
    "avg average mean total all traffic measured harmonic space of in at the stamp interval abs absolute local unix "
    "rate num number no n nr id name index detector det station sensor loop site vds radar vehicles vehicle data"
)
_FILLERS = frozenset(_FILLER_TEXT.split())
_POSTS = {
    "milepost": "mi", "milemarker": "mi", "postmile": "mi", "mp": "mi", "pm": "mi", "mileage": "mi", "kmpost": "km",
    "kilometrage": "km",
}  # fmt: skip
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
_VOCABULARY = sorted({*_ROLE_OF, *_FILLERS, *UNIT_WORDS}, key=len, reverse=True)
_PHRASES = {
    "mile post": "milepost", "mile marker": "milemarker", "post mile": "postmile", "km post": "kmpost",
    "kilometre post": "kmpost", "kilometer post": "kmpost", "lane count": "lanes", "lane type": "type",
    "percent observed": "observed", "lane points": "lanes",
    # The names of PeMS's contour plots, whose units are always these.
    "agg flow": "flow count", "agg speed": "speed mph", "agg occupancy": "occupancy fraction",
}  # fmt: skip
_NAMES_A_QUANTITY = re.compile(
    rf"\b({'|'.join(word for word, role in _ROLE_OF.items() if role in MEASURED)})\b"
)
_LONGEST_UNIT = 6  # words
_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")
_PLACE = re.compile(
    r"(?<![A-Za-z\d.,/])(-?\d+(?:[.,]\d+)?(?:e[+-]\d+)?)[ _]?(km|mi|ft|m)(?![A-Za-z\d/])", re.I
)


@functools.lru_cache(maxsize=4096)
def infer_column(name: str, role: str | None = None) -> InferredColumn:
    """Read a column's name. ``role`` is for a column whose role the user gave."""
    if role is None and _NUMBER.fullmatch(name):  # every cell of a matrix is asked
        digits = tuple(re.findall(r"\w+", name.lower()))
        return InferredColumn(None, None, digits, digits)
    words = words_of(name)
    named = {_ROLE_OF.get(word) for word in words}
    role = role or next((known for known in _ROLES if known in named), None)
    if role is None and read_unit("position", words):
        role = "position"
    unit, rest = _split_off_unit(role, words) if role in (*MEASURED, "time", "position") else (None, words)
    unit = unit or _implied_unit(role, words)
    if role == "time" and ({"unix", "epoch"} & set(words) or _names_a_zone(rest)):
        rest = ()
    if (
        role == "flow"
        and unit
        and unit.per_interval
        and "volume" in words
        and not {"veh", "count"} & set(words)
    ):
        unit = None  # "vehicle volume" may be hourly
    rest = tuple(word for word in rest if word not in _FILLERS and _ROLE_OF.get(word) != role)
    return InferredColumn(role, unit, rest, words)


def is_post(inferred: InferredColumn) -> bool:
    """Whether a column holds mileposts or the like, which traffic may pass in either order."""
    return any(word in _POSTS for word in inferred.words)


def _split_off_unit(role: str, words: tuple[str, ...]) -> tuple[Unit | None, tuple[str, ...]]:
    """The unit that the longest run of the words spells, and the other words."""
    for length in range(min(_LONGEST_UNIT, len(words)), 0, -1):
        for start in range(len(words) - length + 1):
            stop = start + length
            # In "lane 2", the word is a place and no part of a unit.
            names_lane = words[stop - 1] == "lane" and stop < len(words) and words[stop].isdigit()
            if not names_lane and (unit := read_unit(role, words[start:stop])):
                return unit, words[:start] + words[stop:]
    return None, words


def _implied_unit(role: str | None, words: tuple[str, ...]) -> Unit | None:
    if role == "flow" and {"count", "counts"} & set(words):
        return COUNT
    if role == "position" and (posts := [_POSTS[word] for word in words if word in _POSTS]):
        return Unit(posts[0], LENGTH_UNITS[posts[0]])
    return None


def _names_a_zone(words: tuple[str, ...]) -> bool:
    """Whether a time's name goes on with its zone, as "time (UTC+1)" does and "time zone" does not."""
    return bool({"utc", "gmt", "zone"} & set(words[1:])) and "zone" not in words[:2]


def words_of(name: str) -> tuple[str, ...]:
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", tidy(name[:200]).replace("%", " percent ")
    )
    text = " ".join(re.findall(r"[^\W_]+", spaced.casefold()))
    for phrase, word in _PHRASES.items():
        text = re.sub(rf"\b{phrase}\b", word, text)
    text = re.sub(r"\b(?:l|ln) ?(\d{1,2})\b", r"lane \1", text) if _NAMES_A_QUANTITY.search(text) else text
    text = re.sub(
        r"\b(lane|speed|flow|density|count|volume|vol|spd|occupancy|occ|det|detector|station|loop|sensor)(\d+)\b",
        r"\1 \2",
        text,
    )
    return tuple(part for word in text.split() for part in _run_together(word) or [word])


def label_of(name: str) -> str:
    """A detector's name in the form in which two spellings of it agree: "Station 07", "det_7" and "7.0"."""
    words = words_of(re.sub(r"^(\d+)\.0+$", r"\1", name))
    return " ".join(
        word.lstrip("0") or "0" for word in [word for word in words if word not in _FILLERS] or words
    )


def place_in(name: str) -> tuple[str, str | None, str | None]:
    """A name without the position that it states, that position's number, and its unit."""
    if found := _PLACE.search(name):
        return name[: found.start()] + name[found.end() :], found[1], found[2].lower()
    if found := re.search(r"(?<![A-Za-z])(?:mp|milepost|mile)[ _]?(\d+(?:[.,]\d+)?)", name, re.I):
        return name[: found.start()] + name[found.end() :], found[1], "milepost"
    return name, None, None


def _run_together(word: str, first: bool = True) -> list[str] | None:
    """``speedkmh`` as known words, of which the first gives a role."""
    if not word or word in _ROLE_OF or word in _FILLERS or word in UNIT_WORDS:
        return [word] if word else []
    for known in _VOCABULARY if len(word) < 24 else ():
        opens = word.startswith(known) and (
            not first or (len(known) > 2 and (known in _ROLE_OF or known in _FILLERS))
        )
        if opens and (rest := _run_together(word[len(known) :], False)) is not None:
            return [known, *rest]
    return None
