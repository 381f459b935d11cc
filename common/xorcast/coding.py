"""The one encoder and the one decoder.

Both stack their inputs as rows of packets above one blank row, gather whole rows by index, and
XOR what they gathered. An index past the end is clipped to the blank row, which stands for every
term that is absent.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from xorcast.arrays import Indices
from xorcast.indices import decoding_indices, encoding_indices
from xorcast.placement import Bytes, Layer
from xorcast.plan import Plan, Section
from xorcast.slot import Demand, Route

Rows = NDArray[np.uint8]

_BATCH_SIZE = 96 << 10  # bytes gathered at a time: they stay in the CPU's cache for the XOR


class Coder:
    """Keeps its working memory from slot to slot, so one thread uses it at a time."""

    def __init__(self) -> None:
        self._scratch: dict[str, Rows] = {}

    def encode(self, plan: Plan, chunks: Mapping[int, Bytes], payload: memoryview) -> None:
        """Fill `payload`, of `plan.size` bytes, from the chunks by their ids."""
        for section in plan.sections:
            packets, widest = section.array.packets, section.runs[0][0]
            sources = [
                _rows(chunks[demand.chunk], layer.start, packets, layer.width)
                for demand, layer in zip(section.demands, section.layers, strict=True)
            ]
            stack = self._stack(sources, widest)
            terms = encoding_indices(section.array, tuple(section.rows), _ranks(section))
            if len(section.runs) == 1:
                self._xor(stack, terms, _rows(payload, section.start, terms.shape[1], widest))
                continue
            symbols = self._buffer("symbols", terms.shape[1], widest)
            self._xor(stack, terms, symbols)
            for sent, place in _runs(section, payload):
                sent[:] = symbols[place, : sent.shape[1]]
        for chunk, (demand, place) in plan.verbatim.items():
            whole = demand.route == Route.WHOLE
            data = chunks[chunk]
            payload[place] = data if whole else plan.placement.share_of(data, chunk, demand.seat)

    def decode(
        self, plan: Plan, demand: Demand, payload: memoryview, share: Callable[[Demand], Bytes]
    ) -> bytes:
        """One demand's chunk. `share` gives what this seat keeps of any demand's chunk."""
        if demand.route == Route.WHOLE:
            return bytes(payload[plan.verbatim[demand.chunk][1]])
        chunk = self._buffer("chunk", 1, demand.length).data.cast("B")
        for shape, width, start, share_start in plan.placement.cut(demand.length):
            if shape.kept == shape.packets:
                chunk[start : start + width] = share(demand)[share_start : share_start + width]
        for section in plan.sections:
            if demand in section.takers:
                self._decode_layer(plan, section, demand, payload, share, chunk)
        return bytes(chunk)

    def _decode_layer(
        self,
        plan: Plan,
        section: Section,
        demand: Demand,
        payload: memoryview,
        share: Callable[[Demand], Bytes],
        chunk: memoryview,
    ) -> None:
        own = section.demands.index(demand) if len(section.demands) > 1 else 0
        shape, width, start, _ = section.layers[own]
        keepings = tuple(
            plan.placement.keeping(shape, other.chunk, demand.seat) for other in section.demands
        )
        mine, terms, order = decoding_indices(
            section.array, tuple(section.rows), _ranks(section), own, keepings
        )

        def kept(other: Demand, layer: Layer) -> Rows:
            return _rows(share(other), layer.share_start, shape.kept, layer.width)

        known = self._buffer("known", len(mine) + shape.kept, width)
        decoded = known[: len(mine)]
        self._symbols(section, payload, width).take(mine, axis=0, out=decoded, mode="clip")
        if shape.kept:
            known[len(mine) :] = kept(demand, section.layers[own])
        if len(terms):
            stack = self._stack(list(map(kept, section.demands, section.layers)), width)
            self._xor(stack, terms, decoded, onto=True)
        known.take(order, axis=0, out=_rows(chunk, start, shape.packets, width), mode="clip")

    def _symbols(self, section: Section, payload: memoryview, width: int) -> Rows:
        """The first `width` bytes of each symbol that is at least so wide."""
        runs = [(sent, place) for sent, place in _runs(section, payload) if sent.shape[1] >= width]
        if len(runs) == 1:
            return runs[0][0]
        symbols = self._buffer("symbols", runs[-1][1].stop, width)
        for sent, place in runs:
            symbols[place] = sent[:, :width]
        return symbols

    def _stack(self, sources: Sequence[Rows], width: int) -> Rows:
        """Equally many rows from each source, cut or zero-padded to a width; then a blank row."""
        count = len(sources[0])
        stack = self._buffer("stack", len(sources) * count + 1, width)
        stack[-1] = 0
        for index, source in enumerate(sources):
            target = stack[index * count : (index + 1) * count]
            if source.shape[1] == width:
                target[:] = source
            else:
                target[:] = 0
                target[:, : source.shape[1]] = source[:, :width]
        return stack

    def _xor(self, stack: Rows, terms: Indices, out: Rows, onto: bool = False) -> None:
        """Row i of `out` becomes (or, `onto`, takes in) the XOR of the rows in terms[:, i]."""
        step = max(1, _BATCH_SIZE // out.shape[1])
        buffer = self._buffer("gathered", step, out.shape[1])
        for first in range(0, len(out), step):
            target, lanes = out[first : first + step], terms[:, first : first + step]
            gathered = buffer[: len(target)]
            if not onto:
                stack.take(lanes[0], axis=0, out=target, mode="clip")
            for lane in lanes if onto else lanes[1:]:
                stack.take(lane, axis=0, out=gathered, mode="clip")
                target ^= gathered

    def _buffer(self, name: str, count: int, width: int) -> Rows:
        size = count * width
        if name not in self._scratch or len(self._scratch[name]) < size:
            self._scratch[name] = np.empty(size, np.uint8)
        return self._scratch[name][:size].reshape(count, width)


def _rows(data: Bytes, start: int, count: int, width: int) -> Rows:
    return np.ndarray((count, width), np.uint8, data, start)


def _runs(section: Section, payload: memoryview) -> list[tuple[Rows, slice]]:
    """Each run of symbols as it lies in the payload, and its place among all the symbols."""
    runs, start, first = [], section.start, 0
    for width, count in section.runs:
        runs.append((_rows(payload, start, count, width), slice(first, first + count)))
        start += width * count
        first += count
    return runs


def _ranks(section: Section) -> tuple[int, ...]:
    """For each layer, how many wider kinds there are. Indices depend on this, not on widths."""
    if len(section.runs) == 1:
        return (0,) * len(section.layers)
    rank = {width: index for index, (width, _) in enumerate(section.runs)}
    return tuple(rank[layer.width] for layer in section.layers)
