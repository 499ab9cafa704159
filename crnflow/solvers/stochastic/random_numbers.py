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
_LOG_FACTORIALS = tuple(math.lgamma(count + 1) for count in range(20))


@dataclass
class Stream:
    """The state of Doty-Humphrey's generator SFC64, which NumPy has too."""

    a: int
    b: int
    c: int
    drawn: int


def stream_of(seed: int, number: int, piece: int = 0) -> Stream:
    """One of a seed's independent streams. A run that goes on from another is a later ``piece``, with a new one."""
    sequence = np.random.SeedSequence(seed, spawn_key=(number, piece) if piece else (number,))
    return Stream(*np.random.SFC64(sequence).state["state"]["state"].tolist())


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


def normal(stream: Stream) -> float:
    """By Marsaglia's polar method."""
    x, square = 0.0, 0.0
    while not 0.0 < square < 1.0:
        x = 2.0 * uniform(stream) - 1.0
        square = x**2 + (2.0 * uniform(stream) - 1.0) ** 2
    return x * math.sqrt(-2.0 * math.log(square) / square)


def poisson(stream: Stream, mean: float) -> float:
    """A few arrivals are counted one by one, and many are drawn by Hörmann's transformed rejection."""
    count = 0.0
    if mean < 12.0:
        left = mean - exponential(stream)
        while left > 0.0:
            count, left = count + 1.0, left - exponential(stream)
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, accepted = 0.02483 * b - 0.059, False
    while not accepted:
        u, v = uniform(stream) - 0.5, 1.0 - uniform(stream)
        edge = max(0.5 - abs(u), 1e-9)
        x = (2.0 * a / edge + b) * u + mean + 0.43
        count = float(int(x)) if x < 4e15 else x
        accepted = edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0)
        if not accepted and x >= 0.0 and (edge >= 0.013 or v <= edge):
            hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
            accepted = math.log(v * hat) <= _log_poisson(count, mean)
    return count


def _log_poisson(count: float, mean: float) -> float:
    if count < len(_LOG_FACTORIALS):
        return count * math.log(mean) - mean - _LOG_FACTORIALS[int(count)]
    stirling = 0.5 * math.log(math.tau * count) + (1 / 12 - 1 / (360 * count**2)) / count
    return count * math.log(mean / count) + (count - mean) - stirling
