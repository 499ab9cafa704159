"""Counts as they are written in messages."""


def counted(count: int, noun: str) -> str:
    """Such as "1 row", "1,200 rows", "2 trajectories" or "3 complexes"."""
    if count != 1:
        noun = (
            noun[:-1] + "ies" if noun.endswith("y") else noun + ("es" if noun.endswith(("s", "x")) else "s")
        )
    return f"{count:,} {noun}"
