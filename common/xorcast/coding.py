"""The one encoder and the one decoder.

Both move whole rows of packets by index into a small buffer and XOR there, which numpy does
several times faster than an XOR through an index.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from xorcast.arrays import Indices
from xorcast.indices import decoding_indices, encoding_indices, lacking_packets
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
            sources = [
                _rows(chunks[demand.chunk], layer.start, section.array.packets, layer.width)
                for demand, layer in zip(section.demands, section.layers, strict=True)
            ]
            runs = _runs(section, payload)
            if len(sources) == 1:
                lacking = lacking_packets(section.array, section.rows[0])
                sources[0].take(lacking, axis=0, out=runs[0][0], mode="clip")
                continue
            symbols = self._sum(section, sources, runs[-1][1].stop)
            for sent, place in runs:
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

    def _sum(self, section: Section, sources: Sequence[Rows], count: int) -> Rows:
        """XOR each packet into its symbol. One more row swallows the packets that are kept."""
        width = section.runs[0][0]
        symbols = self._buffer("symbols", count + 1, width)
        symbols[:] = 0
        step = max(1, _BATCH_SIZE // width)
        buffer = self._buffer("gathered", step, width)
        whole_symbols, whole_buffer = (rows.view(f"V{width}")[:, 0] for rows in (symbols, buffer))
        targets = encoding_indices(section.array, tuple(section.rows), _ranks(section))
        for packets, places in zip(sources, targets, strict=True):
            for first in range(0, len(packets), step):
                batch = places[first : first + step]
                gathered = symbols.take(batch, axis=0, out=buffer[: len(batch)], mode="clip")
                terms = gathered[:, : packets.shape[1]]
                terms ^= packets[first : first + step]
                whole_symbols.put(batch, whole_buffer[: len(batch)], mode="clip")
        return symbols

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
            self._cancel(stack, terms, decoded)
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

    def _cancel(self, stack: Rows, terms: Indices, symbols: Rows) -> None:
        """XOR the stack's rows terms[:, i] into symbol i. An index past its end hits the blank."""
        step = max(1, _BATCH_SIZE // symbols.shape[1])
        buffer = self._buffer("gathered", step, symbols.shape[1])
        for first in range(0, len(symbols), step):
            target = symbols[first : first + step]
            for lane in terms[:, first : first + step]:
                target ^= stack.take(lane, axis=0, out=buffer[: len(target)], mode="clip")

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
