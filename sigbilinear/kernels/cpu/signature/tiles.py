"""What becomes of the words' running values. They come in tiles of neighbouring words of one level."""

from typing import NamedTuple

from sigbilinear.kernels.cpu.jit import bare_routine
from sigbilinear.kernels.cpu.signature import stretches
from sigbilinear.kernels.cpu.signature.horner import load_series, series_at
from sigbilinear.kernels.cpu.signature.stretches import Stretch
from sigbilinear.kernels.cpu.simd import Pointer, load, spread, store
from sigbilinear.kernels.cpu.streams import Stream
from sigbilinear.kernels.cpu.tuples import inner, plus_times, scaled, store_block

# The values are not wanted; or are the outputs; or the readout is applied to them; or they go into its gradient.
NOWHERE, VALUES, READOUT, READOUT_GRADIENT = range(4)


class Outlet(NamedTuple):
    kind: int
    y: Stream  # the outputs, or their gradient
    series: Pointer  # the same for one stretch, where there is a readout
    C: Pointer  # the readout (outputs, words), or the sums of its gradient, a vector for each entry
    words: int
    omitted: int  # 1 if y lacks the empty word, and otherwise 0


@bare_routine
def drain(tile: Pointer, first: int, count: int, outlet: Outlet, stretch: Stretch) -> None:
    """Hand on the values of `count` words from word `first` on."""
    if outlet.kind == VALUES:
        if first >= outlet.omitted:
            stretches.write(outlet.y, tile, stretch, first - outlet.omitted, count)
        return
    for o in range(outlet.y.channels):
        row, series = o * outlet.words + first, load_series(outlet.series, o)
        if outlet.kind == READOUT:
            for i in range(count):
                series = plus_times(series, spread(outlet.C, row + i), load_series(tile, i))
            store_block(series_at(outlet.series, o), series)
        else:
            for i in range(count):
                store(outlet.C, row + i, inner(load(outlet.C, row + i), series, load_series(tile, i)))


@bare_routine
def fill(tile: Pointer, first: int, count: int, outlet: Outlet, stretch: Stretch) -> None:
    """The adjoint of `drain`: the gradients in the same values."""
    if outlet.kind == VALUES:
        if first >= outlet.omitted:
            stretches.read(tile, outlet.y, stretch, first - outlet.omitted, count)
        return
    for i in range(count):
        series = scaled(spread(outlet.C, first + i), load_series(outlet.series, 0 * i))
        for o in range(1, outlet.y.channels):
            series = plus_times(series, spread(outlet.C, o * outlet.words + first + i), load_series(outlet.series, o))
        store_block(series_at(tile, i), series)
