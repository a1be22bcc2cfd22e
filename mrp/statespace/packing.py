"""States packed into integers in a mixed radix, and a hash table that numbers them as they are found.

The table uses multiplicative (Fibonacci) hashing with linear probing, and is at most half full.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mrp.arrays import Array
from mrp.numerics.compiled import run

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 / the golden ratio, which spreads regular keys well
_PIECE = 16_384  # keys that are decoded together: they stay in the cache


class Packing:
    """The mixed-radix encoding of the states whose slots lie between `lows` and `highs`.

    A key is a row of one or more 63-bit words, and keys sort as their states do. `box` is the number of all
    combinations of values, and `dtype` the least signed integer type that holds any of them.
    """

    def __init__(self, lows: Sequence[int], highs: Sequence[int]) -> None:
        self._lows = lows
        self.places: list[tuple[int, int]] = []  # each slot's word and stride
        self.words, self.box, stride = 1, 1, 1
        for low, high in zip(lows[::-1], highs[::-1], strict=True):
            if stride * (high - low + 1) >= 2**63:
                self.words, stride = self.words + 1, 1
            self.places.insert(0, (-self.words, stride))
            stride *= high - low + 1
            self.box *= high - low + 1
        self.dtype = np.min_scalar_type(-max(max(highs) + 1, -min(lows), 1))

    def pack(self, table: Array) -> Array:
        """Encode a table of states, with a column for each, as keys."""
        offsets = {slot: column.astype(np.int64) - self._lows[slot] for slot, column in enumerate(table)}
        return self.shift(np.zeros((table.shape[1], self.words), dtype=np.int64), offsets)

    def shift(self, keys: Array, changes: Mapping[int, int | Array]) -> Array:
        """Add an increment to some slots of packed states, in place, and return the keys."""
        steps: dict[int, int | Array] = {}
        for slot, change in changes.items():
            word, stride = self.places[slot]
            steps[word] = steps.get(word, 0) + change * stride
        for word, step in steps.items():
            keys[:, word] += step
        return keys

    def unpack(self, keys: Array) -> Array:
        """Decode keys to a table with a line for each slot and a column for each state."""
        table = np.empty((len(self._lows), len(keys)), dtype=self.dtype)
        for start in range(0, len(keys), _PIECE):
            rest = keys[start : start + _PIECE].T.copy()
            for slot, (word, stride) in enumerate(self.places):
                digits = rest[word] // stride
                rest[word] -= digits * stride
                low = self._lows[slot]
                table[slot, start : start + _PIECE] = digits + low if low else digits
        return table


class Numbering:
    """A hash table that numbers keys in the order in which they first appear."""

    def __init__(self, words: int) -> None:
        self.size = 0
        self._keys = np.empty((0, words), dtype=np.int64)
        self._cells = np.empty(0, dtype=np.int32)

    @property
    def keys(self) -> Array:
        """The distinct keys so far, in the order of their numbers."""
        return self._keys[: self.size]

    def add(self, keys: Array) -> Array:
        """Insert the keys that are new, and return the number of every key given."""
        if self.size + len(keys) > len(self._keys):
            known, room = self.keys, 2 ** (self.size + len(keys)).bit_length()
            self._keys = np.empty((room, keys.shape[1]), np.int64)
            self._cells = np.full(2 * room, -1, np.int32)
            self.size = 0
            self.add(known)
        mixed = np.zeros(len(keys), dtype=np.uint64)
        for word in keys.view(np.uint64).T:
            mixed ^= word
            mixed *= _GOLDEN
        numbers = (mixed >> np.uint64(65 - len(self._cells).bit_length())).astype(np.int32)
        self.size = run(_probe, 2 * len(keys), keys, numbers, self._cells, self._keys, self.size)
        return numbers


def _probe(keys: Array, numbers: Array, cells: Array, known: Array, size: int) -> int:
    """Find or insert each key by linear probing, and return the new count of keys.

    `numbers` comes in holding each key's first cell, and leaves holding its number.
    """
    words = keys.shape[1]
    for i in range(len(keys)):
        cell = numbers[i]
        while True:
            number = cells[cell]
            if number < 0:
                number = cells[cell] = size
                for word in range(words):
                    known[size, word] = keys[i, word]
                size += 1
                break
            word = 0
            while word < words and known[number, word] == keys[i, word]:
                word += 1
            if word == words:
                break
            cell = (cell + 1) & (len(cells) - 1)
        numbers[i] = number
    return size
