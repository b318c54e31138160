"""Finding the loops that tracing has unrolled."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsqp._src.compiler.rolling.listing import Step

# A loop costs about as much to compile as this many steps, so it must save more.
LEAST_SAVING = 32
# Fewer passes than this may look alike by chance.
FEWEST_PASSES = 3
# Bounds the search, which takes this many sweeps. Loops inside a longer body are still found.
LONGEST_BODY = 2000


class Repeat(NamedTuple):
    """Steps that run the same body several times. A pass reads only its own values, those of the
    pass before, and those from before the loop."""

    start: int
    period: int
    passes: int

    @property
    def stop(self) -> int:
        return self.start + self.period * self.passes


def _stretches(mask: np.ndarray, shortest: int) -> list[list[int]]:
    """The start and stop of each long enough run of True."""
    ends = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return ends[ends[:, 1] - ends[:, 0] >= shortest].tolist()


def _fewest_passes(period: int) -> int:
    return max(FEWEST_PASSES, 1 - (-LEAST_SAVING // period))


class _Wiring:
    """Which result each input of each step is, counting results from the first step's."""

    def __init__(self, steps: Sequence[Step]) -> None:
        results = itertools.chain.from_iterable(step.outputs for step in steps)
        rank = {number: position for position, number in enumerate(results)}
        self._sources = np.array([rank.get(i, -1) for step in steps for i in step.inputs], int)
        self._reads = np.cumsum([0, *(len(step.inputs) for step in steps)])
        self._writes = np.cumsum([0, *(len(step.outputs) for step in steps)])

    def _regular_passes(self, repeat: Repeat) -> int:
        """How many of the passes are wired as the second is."""
        start, period, passes = repeat
        sources = self._sources[self._reads[start] : self._reads[repeat.stop]]
        sources = sources.reshape(passes, -1) - self._writes[start]
        stride = self._writes[start + period] - self._writes[start]
        expected = sources[1] + stride * np.arange(-1, passes - 1)[:, None]
        from_outside = (sources[1] < 0) | (expected < 0)
        regular = np.where(from_outside, sources < 0, sources == expected).all(axis=1)
        return int(np.argmin(np.append(regular, False)))

    def loops(self, start: int, stop: int, period: int) -> Iterator[Repeat]:
        """The loops among steps whose kinds have this period."""
        fewest = _fewest_passes(period)
        while stop - start >= fewest * period:
            if self._regular_passes(Repeat(start, period, fewest)) < fewest:
                start += period
                continue
            passes = self._regular_passes(Repeat(start, period, (stop - start) // period))
            yield Repeat(start, period, passes)
            start += passes * period


def find(steps: Sequence[Step]) -> list[Repeat]:
    """Loops that do not overlap, in order. Those that save the most steps are taken first."""
    kinds = np.array([step.kind for step in steps])
    candidates = [
        (start - stop, period, start, stop + period)
        for period in range(1, min(LONGEST_BODY, len(steps) // FEWEST_PASSES) + 1)
        for start, stop in _stretches(
            kinds[period:] == kinds[:-period], (_fewest_passes(period) - 1) * period
        )
    ]
    wiring, free, found = _Wiring(steps), np.ones(len(steps), bool), []
    for _, period, start, stop in sorted(candidates):
        for begin, end in _stretches(free[start:stop], FEWEST_PASSES * period):
            for repeat in wiring.loops(start + begin, start + end, period):
                free[repeat.start : repeat.stop] = False
                found.append(repeat)
    return sorted(found)
