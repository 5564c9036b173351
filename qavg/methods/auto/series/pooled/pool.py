"""`Pool`: forecasts from earlier origins of the series, from which the pooled regressions learn.

A forecast in the pool must be as hard as a real one, so it may use none of its series' later rows.
Each series is therefore cut into blocks. For each block, it gets a `LocalModel` from the rows
before the block alone, and its recursions then run on through the block, whose rows are the
origins. Only the choice of the seasons, and what the series have in common, come from the whole
sample. If all this would be much work, the blocks and the origins are drawn at random.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.runner import Runner
from qavg.data.series.long import LongSeries, ranges
from qavg.methods.auto.series.grid import Grid, Segments
from qavg.methods.auto.series.local.borrowed import Borrowed
from qavg.methods.auto.series.local.model import LocalModel
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.smoothers import Origins, SeriesState, run
from qavg.methods.auto.series.pooled.candidates import Target
from qavg.methods.auto.series.pooled.horizon import Outcomes, Situation
from qavg.methods.auto.series.pooled.regressions import PoolWeights
from qavg.methods.auto.series.records import joined, take

_FIRST_SHARE = 0.05  # of a series' rows, which come before its first origin
_FEWEST_FIRST = 4  # such rows, unless the series has no more
_BLOCKS = 12  # in a series
_MOST_CELLS = 700_000  # about the rows that the local models of all blocks are fitted to
_PREDICTOR_COST = 0.25  # the cells that a predictor adds to each row
_FEWEST_BLOCKS = 4  # whatever their cells
_MOST_ORIGINS = 20_000
_EARLY_SHARE = 0.3  # of a series' rows; blocks that start within these are the first to be left out
_LONGEST_DETOUR = 3  # times the steps; an outcome that gaps put further ahead is not used
_OVERLAP = 0.7  # origins within this share of the horizon count as one observation


class Blocks(NamedTuple):
    """b runs of origins. Every field is (b,), and holds positions in the long series."""

    start: Ints  # the first row of the block's series
    first: Ints  # the block's first origin, which is the last row of its local model
    stop: Ints  # one past its last origin

    @staticmethod
    def of(long: LongSeries, random: np.random.Generator) -> "Blocks":
        start, stop = long.spans(np.arange(long.series[-1] + 1))
        rows = stop - start
        fitted = np.maximum(np.rint(_FIRST_SHARE * rows), np.minimum(_FEWEST_FIRST, rows - 1))
        # The last row has no outcome after it, and so is no origin.
        origins = rows - np.maximum(fitted, 1).astype(np.int64)
        length = np.maximum(-(-origins // _BLOCKS), 1)
        counts = -(-origins // length)
        series, number = ranges(np.zeros_like(counts), counts)
        block_stop = stop[series] - 1 - number * length[series]
        first = np.maximum(block_stop - length[series], (stop - 1 - origins)[series])
        blocks = Blocks(start=start[series], first=first, stop=block_stop)

        is_early = first - start[series] < _EARLY_SHARE * rows[series]
        shuffled = np.argsort(is_early + random.random(len(series)))
        cells = np.cumsum(
            (blocks.stop - blocks.start)[shuffled] * (1 + _PREDICTOR_COST * long.X.shape[1])
        )
        # More blocks than origins would be fitted in vain.
        affordable = min(np.searchsorted(cells, _MOST_CELLS), _MOST_ORIGINS)
        return take(blocks, np.sort(shuffled[: max(affordable, _FEWEST_BLOCKS)]))


class PoolPart(NamedTuple):
    """The origins of some blocks, with their local models."""

    local: LocalModel
    origins: Origins


@dataclass(frozen=True, eq=False, kw_only=True)
class Pool:
    """n origins."""

    seasons: Seasons
    local: LocalModel  # an entry for each block
    origins: Origins
    series: Ints  # (n,): the series of each origin
    maturity: Floats  # (n,): the share of that series' rows that the origin has seen
    long: LongSeries  # the rows of those series
    rows: Ints  # (n,): the origins' positions in `long`

    @staticmethod
    def of(long: LongSeries, seasons: Seasons, borrowed: Borrowed, runner: Runner) -> "Pool":
        random = runner.random()
        blocks = Blocks.of(long, random)
        if not len(blocks.start):  # every series has one row; these origins have no outcomes
            blocks = Blocks(*np.array([[0], [0], [1]]))
        segments = Segments.from_first_rows(long, blocks.start, blocks.stop)
        _, rows = ranges(blocks.first, blocks.stop)
        chosen = np.zeros(len(long.y) + 1, bool)  # the last entry is for cells without a row
        chosen[random.permutation(rows)[:_MOST_ORIGINS]] = True

        def run_chunk(chunk: Ints) -> PoolPart:
            part = take(segments, chunk)
            first = blocks.first[chunk]
            grid = Grid.of(long, part)
            local = LocalModel.fit(grid, long.ticks[first], seasons, borrowed)
            start = SeriesState.before(local, seasons, part.tick_before)
            wanted = chosen[grid.row] & (grid.row >= first[:, None])
            return PoolPart(local, run(local, seasons, start, grid, wanted)[0])

        chunks = segments.chunks(long)
        parts = list(runner.map(run_chunk, chunks, "earlier origins"))
        # Each part numbers its blocks from 0.
        offsets = np.cumsum([0, *map(len, chunks)])
        block = np.concatenate(
            [part.origins.series + offset for part, offset in zip(parts, offsets, strict=False)]
        )
        local, origins = joined(parts)
        series = long.series[blocks.start[np.concatenate(chunks)]][block]
        # In this order, the regressions do not depend on how the blocks fell into chunks.
        order = np.lexsort([origins.tick, series])
        series = series[order]
        origins = take(origins._replace(series=block), order)
        start, stop = long.spans(np.unique(series))
        long = long.take(ranges(start, stop)[1])
        rows = long.rows_at(series, origins.tick)
        start, stop = long.spans(series)
        return Pool(
            seasons=seasons,
            local=local,
            origins=origins,
            series=series,
            maturity=(rows - start + 1) / (stop - start),
            long=long,
            rows=rows,
        )

    def outcomes(self, step: int) -> Outcomes:
        """The forecasts of the rows that come so many after the origins."""
        long = self.long
        rows = np.minimum(self.rows + step, len(long.y) - 1)
        is_known = (self.rows + step == rows) & (long.series[rows] == self.series)
        is_known &= long.ticks[rows] - self.origins.tick <= _LONGEST_DETOUR * step
        ticks = np.where(is_known, long.ticks[rows], self.origins.tick + step)
        target = Target.of(long, rows)._replace(ticks=ticks)
        situation = Situation.of(self.local, self.seasons, self.origins, target)
        return Outcomes(situation, long.y[rows], is_known * long.weights[rows])

    def sums(self, first_step: int) -> Iterator[Outcomes]:
        """The forecasts of the sums up to each step, from `first_step` on."""
        steps = map(self.outcomes, range(1, np.iinfo(np.int32).max))
        return islice(accumulate(steps, Outcomes.plus), first_step - 1, None)

    def weights(self, outcomes: Outcomes, step: int) -> PoolWeights:
        """The weights of outcomes that end so many periods ahead, and which of them overlap.

        An early origin had less to go on than a real forecast has, and so gets less weight.
        """
        period = self.origins.tick // max(round(_OVERLAP * step), 1)
        is_new = (np.diff(self.series, prepend=-1) != 0) | (np.diff(period, prepend=0) != 0)
        return PoolWeights(outcomes.weights * self.maturity, block=np.cumsum(is_new))
