"""The one encoder and the one decoder.

Wide packets are XORed where they lie. Narrow ones are moved by index into a small buffer and XORed
there, which numpy does several times faster than an XOR through an index.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from xorcast.buffers import Bytes
from xorcast.coding.indices import Decoding, decoding_indices, encoding_indices
from xorcast.coding.plan import Plan, Section, Strip, strips_of
from xorcast.coding.slot import Demand, Route
from xorcast.placement.arrays import Indices
from xorcast.placement.families import Shape

Rows = NDArray[np.uint8]

_BATCH_SIZE = 96 << 10  # bytes gathered at a time: they stay in the CPU's cache for the XOR
_WIDE = 8 << 10  # bytes from which a call into numpy costs less than moving them


class Coder:
    """Keeps its working memory from slot to slot, so one thread uses it at a time."""

    def __init__(self) -> None:
        self._scratch: dict[str, Rows] = {}
        # Under load the same seats ask slot after slot, so each array's last indices are kept.
        self._decodings: dict[Shape, tuple[object, Decoding]] = {}

    def encode(self, plan: Plan, chunks: Mapping[int, Bytes], payload: memoryview) -> None:
        """Fill `payload`, of `plan.size` bytes, from the chunks by their ids."""
        for section in plan.sections:
            sources = [
                _beside([_columns(chunks[strip.demand.chunk_id], strip) for strip in bundle])
                for bundle in section.bundles
            ]
            self._encode_section(section, sources, _runs(section, payload))
        for chunk, (demand, place) in plan.verbatim.items():
            whole = demand.route == Route.WHOLE
            data, placement = chunks[chunk], plan.placements[demand.layout]
            payload[place] = data if whole else placement.share_of(data, chunk, demand.seat)

    def decode(
        self,
        plan: Plan,
        targets: Mapping[Demand, bytearray],
        payload: memoryview,
        share: Callable[[Demand], Bytes],
    ) -> None:
        """Write the stripes of some coded or plain demands of one seat into their chunks.

        `share` gives what this seat keeps of any demand's chunk.
        """
        for demand, chunk in targets.items():
            for strip in strips_of(plan.placements[demand.layout], demand):
                if strip.layer.shape.kept == strip.layer.shape.packets:
                    _columns(chunk, strip)[:] = _kept_columns(share, strip)
        for section in plan.sections:
            for own, bundle in enumerate(section.bundles):
                if any(strip.demand in targets for strip in bundle):
                    self._decode_bundle(section, own, bundle, payload, share, targets)
            for demand in filter(targets.__contains__, section.sharers):
                bundle = [section.bundles[0][0]._replace(demand=demand)]
                self._decode_bundle(section, 0, bundle, payload, share, targets)

    def _encode_section(
        self, section: Section, sources: Sequence[Rows], runs: Sequence[tuple[Rows, slice]]
    ) -> None:
        array, width = section.array, section.runs[0][0]
        if len(sources) == 1:
            sources[0].take(array.lacking(section.rows[0]), axis=0, out=runs[0][0], mode="clip")
            return
        size, targets, sent = encoding_indices(array, tuple(section.rows), _ranks(section))
        table = self._buffer("symbols", size + array.packets, width)
        table[:size] = 0
        for packets, (grain, places) in zip(sources, targets, strict=True):
            stretches = packets.reshape(-1, grain, packets.shape[1])
            self._scatter(stretches, places, table[: size + grain].reshape(-1, grain, width))
        for run, place in runs:
            if sent is None:
                run[:] = table[place, : run.shape[1]]
            elif run.shape[1] == width:
                table.take(sent[place], axis=0, out=run, mode="clip")
            else:
                run[:] = table[sent[place], : run.shape[1]]

    def _scatter(self, stretches: Rows, places: Indices, table: Rows) -> None:
        """XOR stretch i into table[places[i]]. The table's last swallows those that are kept."""
        size, width = table[0].size, stretches.shape[2]
        if size >= _WIDE:
            narrowed, kept = table[:, :, :width], len(table) - 1
            for stretch, place in zip(stretches, places.tolist(), strict=True):
                if place < kept:
                    target = narrowed[place]
                    target ^= stretch
            return
        step = _BATCH_SIZE // size
        buffer = self._buffer("gathered", step, size).reshape(step, *table.shape[1:])
        whole_table, whole_buffer = (rows.reshape(-1).view(f"V{size}") for rows in (table, buffer))
        for first in range(0, len(stretches), step):
            batch = places[first : first + step]
            terms = table.take(batch, axis=0, out=buffer[: len(batch)], mode="clip")[:, :, :width]
            terms ^= stretches[first : first + step]
            whole_table.put(batch, whole_buffer[: len(batch)], mode="clip")

    def _decode_bundle(
        self,
        section: Section,
        own: int,
        bundle: Sequence[Strip],
        payload: memoryview,
        share: Callable[[Demand], Bytes],
        targets: Mapping[Demand, bytearray],
    ) -> None:
        seat, shape, width = bundle[0].demand.seat, bundle[0].layer.shape, section.widths[own]
        keepings = tuple(
            other[0].placement.keeping(shape, other[0].demand.chunk_id, seat)
            for other in section.bundles
        )
        askers = (section.array, tuple(section.rows), _ranks(section), own, keepings)
        if self._decodings.get(shape, (None,))[0] != askers:
            self._decodings.pop(shape, None)  # first, so that two are never in memory
            self._decodings[shape] = (askers, decoding_indices(*askers))
        indices = self._decodings[shape][1]
        shares = [_beside([_kept_columns(share, s) for s in other]) for other in section.bundles]
        symbols = self._symbols(section, payload, width)
        solve = _solve_wide if width >= _WIDE else self._solve_narrow
        if len(bundle) == 1 and width == bundle[0].layer.width:
            solve(indices, symbols, shares, own, _columns(targets[bundle[0].demand], bundle[0]))
            return
        packets, left = self._buffer("bundle", shape.packets, width), 0
        solve(indices, symbols, shares, own, packets)
        for strip in bundle:
            right = left + strip.right - strip.left
            if strip.demand in targets:
                _columns(targets[strip.demand], strip)[:] = packets[:, left:right]
            left = right

    def _solve_narrow(
        self, indices: Decoding, symbols: Rows, shares: Sequence[Rows], own: int, packets: Rows
    ) -> None:
        mine, terms, order = indices
        known = self._buffer("known", len(mine) + len(shares[own]), packets.shape[1])
        decoded = symbols.take(mine, axis=0, out=known[: len(mine)], mode="clip")
        known[len(mine) :] = shares[own]
        if len(terms):
            self._cancel(self._stack(shares, packets.shape[1]), terms, decoded)
        known.take(order, axis=0, out=packets, mode="clip")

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
        step = _BATCH_SIZE // symbols.shape[1]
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


def _solve_wide(
    indices: Decoding, symbols: Rows, shares: Sequence[Rows], own: int, packets: Rows
) -> None:
    mine, terms, order = indices
    for packet, place in zip(packets, order.tolist(), strict=True):
        if place >= len(mine):
            packet[:] = shares[own][place - len(mine)]
            continue
        packet[:] = symbols[mine[place]]
        for term in terms[:, place].tolist():
            asker, row = divmod(term, len(shares[own]))
            if asker < len(shares):
                other = shares[asker][row, : len(packet)]
                target = packet[: len(other)]
                target ^= other


def _rows(data: Bytes, start: int, count: int, width: int) -> Rows:
    return np.ndarray((count, width), np.uint8, data, start)


def _columns(chunk: Bytes, strip: Strip) -> Rows:
    shape, width, start, _ = strip.layer
    return _rows(chunk, start, shape.packets, width)[:, strip.left : strip.right]


def _kept_columns(share: Callable[[Demand], Bytes], strip: Strip) -> Rows:
    shape, width, _, start = strip.layer
    if not shape.kept:
        return _rows(b"", 0, 0, strip.right - strip.left)
    return _rows(share(strip.demand), start, shape.kept, width)[:, strip.left : strip.right]


def _beside(tables: Sequence[Rows]) -> Rows:
    return tables[0] if len(tables) == 1 else np.concatenate(tables, axis=1)


def _runs(section: Section, payload: memoryview) -> list[tuple[Rows, slice]]:
    """Each run of symbols as it lies in the payload, and its place among all the symbols."""
    runs, start, first = [], section.start, 0
    for width, count in section.runs:
        runs.append((_rows(payload, start, count, width), slice(first, first + count)))
        start += width * count
        first += count
    return runs


def _ranks(section: Section) -> tuple[int, ...]:
    """For each bundle, how many wider kinds there are. Indices depend on this, not on widths."""
    if len(section.runs) == 1:
        return (0,) * len(section.widths)
    rank = {width: index for index, (width, _) in enumerate(section.runs)}
    return tuple(rank[width] for width in section.widths)
