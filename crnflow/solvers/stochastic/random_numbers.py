"""Random numbers within a routine, the same on both back ends."""

import math
from dataclasses import dataclass

import numpy as np

_BITS, _UNIT = 2**64 - 1, 2.0**-53
_LAYERS, _TAIL = 256, 7.69711747013105  # where the tail must begin for the layers to close at the top


def _ziggurat() -> tuple[float, ...]:
    """The widths of layers of equal area that cover exp(−x), from the base, which stands for the tail too."""
    widths, area = [_TAIL + 1, _TAIL], (_TAIL + 1) * math.exp(-_TAIL)
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return (*widths, 0.0)


_WIDTHS = _ziggurat()
_HEIGHTS = tuple(math.exp(-width) for width in _WIDTHS)


@dataclass
class Stream:
    """The state of Doty-Humphrey's generator SFC64, which NumPy has too."""

    a: int
    b: int
    c: int
    drawn: int


def stream_of(seed: int, number: int) -> Stream:
    """One of a seed's independent streams."""
    return Stream(
        *np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(number,))).state["state"]["state"].tolist()
    )


def next_bits(stream: Stream) -> int:
    b, c, drawn = stream.b, stream.c, stream.drawn
    bits = (stream.a + b + drawn) & _BITS
    stream.a, stream.b, stream.drawn = b ^ (b >> 11), (c + (c << 3)) & _BITS, drawn + 1
    stream.c = (((c << 24) | (c >> 40)) + bits) & _BITS
    return bits


def uniform(stream: Stream) -> float:
    return (next_bits(stream) >> 11) * _UNIT


def exponential(stream: Stream) -> float:
    """By Marsaglia and Tsang's ziggurat, which nearly always needs no logarithm."""
    bits = next_bits(stream)
    x = (bits >> 11) * _UNIT * _WIDTHS[bits & (_LAYERS - 1)]
    if x < _WIDTHS[(bits & (_LAYERS - 1)) + 1]:
        return x
    return _at_the_edge(stream, bits & (_LAYERS - 1), x)


def _at_the_edge(stream: Stream, layer: int, x: float) -> float:
    if layer == 0:
        return _TAIL - math.log(1.0 - uniform(stream))
    if math.log(_HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])) < -x:
        return x
    return -math.log(1.0 - uniform(stream))  # any fresh draw will do for one that was rejected
