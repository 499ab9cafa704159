"""Counts as they are written in messages."""


def counted(count: int, noun: str) -> str:
    """Such as "1 row", "1,200 rows", "2 trajectories" or "3 complexes"."""
    return f"{count:,} {noun if count == 1 else _plural(noun)}"


def _plural(noun: str) -> str:
    if noun.endswith("y"):
        return noun[:-1] + "ies"
    return noun + ("es" if noun.endswith(("s", "x")) else "s")
