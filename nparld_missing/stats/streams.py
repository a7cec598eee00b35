"""The seeded source of random signs, subsets and generators for every resampling method.

The draws are part of the package's contract: one seed gives the same p-values in every release.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import batched, combinations
from math import comb
from typing import Any, override

import numpy as np

from .arrays import CACHE_FLOATS, MEMORY_FLOATS, Floats, Ints, choose_block_size, iter_slices

# Bits are drawn subject by subject in chunks of this many draws. So the signs of subject k depend
# neither on the number of subjects nor on the block size.
_CHUNK_SIZE = 1024
# Subsets advance item by item, for this many draws at once.
_SUBSET_BLOCK_SIZE = 10_000
# Each type of draw has its own seed sequence.
_SIGNS, _SUBSETS, _GENERATORS = range(3)


@dataclass(frozen=True)
class SignBlock:
    """A block of Rademacher sign vectors, stored as one bit per subject and draw.

    Attributes
    ----------
    bits : (n, bytes)
    offset : int
        The number of leading bits that belong to the previous block.
    size : int
        The number of draws.
    """

    bits: Ints
    offset: int
    size: int

    def to_integers(self) -> Ints:
        """Return the signs as int8, (n, draws)."""
        return self._unpack(self.bits)

    def compute_sums(self, features: Floats, subjects: Ints, out: Floats | None = None) -> Floats:
        """Return Σ_k sign_k · features_k, (f, draws), for `features` (f, k) of `subjects` (k,)."""
        bits = self.bits.take(subjects, axis=0)
        # With few features the signs should stay in the cache; with many, the product dominates.
        floats = CACHE_FLOATS // 4 if len(features) <= 12 else 2 * CACHE_FLOATS
        first, *others = iter_slices(len(bits), max(floats // self.size, 16))
        total = np.matmul(features[:, first], self._unpack(bits[first]).astype(np.float64), out=out)
        for tile in others:
            total += features[:, tile] @ self._unpack(bits[tile]).astype(np.float64)
        return total

    def _unpack(self, bits: Ints) -> Ints:
        signs = np.unpackbits(bits, axis=1, count=self.offset + self.size).view(np.int8)
        # Map 0 and 1 to −1 and 1 in place.
        signs += signs
        signs -= 1
        return signs[:, self.offset :]


@dataclass
class RandomStream:
    """All the randomness of one analysis. Repeating a request repeats its draws.

    Attributes
    ----------
    key : int
        The seed.
    n_resamples : int
        The number of random draws. 0 selects asymptotic tests.
    shared : bool
        Cache more sign bits, because the stream serves many outcomes.
    permutation_key : int, optional
        Replaces `key` in the permutations of groups, so that simulated trials can share them.
    """

    key: int
    n_resamples: int
    shared: bool = False
    permutation_key: int | None = None
    _chunks: dict[int, Ints] = field(default_factory=dict, init=False, repr=False, compare=False)

    def create_generator(self, index: int) -> np.random.Generator:
        """Return a new generator, independent of the signs and of every other `index`."""
        return np.random.default_rng([self.key, _GENERATORS, index])

    def can_enumerate_signs(self, subject_count: int) -> bool:
        """Return whether there are at most `n_resamples` distinct sign vectors."""
        return subject_count < self.n_resamples.bit_length()

    def count_sign_draws(self, subject_count: int) -> int:
        """Return the number of draws that `generate_signs` makes by default."""
        return 2**subject_count if self.can_enumerate_signs(subject_count) else self.n_resamples

    def count_partitions(self, sizes: Iterable[int]) -> int | None:
        """Return the multinomial coefficient of `sizes`, or None if it exceeds `n_resamples`."""
        count, item_count = 1, 0
        for size in sizes:
            item_count += size
            # A large binomial coefficient is slow to compute, and certainly over the limit.
            if min(size, item_count - size) > self.n_resamples.bit_length():
                return None
            count *= comb(item_count, size)
            if count > self.n_resamples:
                return None
        return count

    def generate_signs(
        self,
        subject_count: int,
        floats_per_draw: int,
        batch_size: int = 1,
        *,
        exhaustive: bool | None = None,
    ) -> Iterator[SignBlock]:
        """Yield blocks of sign vectors, sized as by `choose_block_size`.

        With `exhaustive`, each distinct vector occurs once. That is the default where there are
        at most `n_resamples` of them.
        """
        if exhaustive is None:
            exhaustive = self.can_enumerate_signs(subject_count)
        total = 2**subject_count if exhaustive else self.n_resamples
        block_size = choose_block_size(floats_per_draw + subject_count // 64, batch_size)
        for block in iter_slices(total, block_size):
            size = block.stop - block.start
            if exhaustive:
                # The binary digits of a draw's index are its signs.
                digits = np.arange(block.start, block.stop) >> np.arange(subject_count)[:, None] & 1
                yield SignBlock(np.packbits(digits.astype(bool), axis=1), 0, size)
            else:
                yield SignBlock(self._get_bits(subject_count, block), block.start % 8, size)
        self._limit_cache(subject_count)

    def generate_subsets(
        self, item_count: int, subset_size: int, *, exhaustive: bool
    ) -> Iterator[Iterable[Ints]]:
        """Yield blocks of subsets: each distinct one if `exhaustive`, otherwise random ones.

        A block is a sequence of tiles (some items, draws) in the order of the items, and must be
        consumed before the next. An entry counts the selected items that follow that item.
        """
        if exhaustive:
            return ([tile] for tile in _enumerate_subsets(item_count, subset_size))
        # Random bits dominate the run time, and SFC64 is NumPy's fastest source of them.
        rng = np.random.Generator(np.random.SFC64([self.key, _SUBSETS]))
        return (
            _sample_subsets(rng, item_count, subset_size, block.stop - block.start)
            for block in iter_slices(self.n_resamples, _SUBSET_BLOCK_SIZE)
        )

    def _get_bits(self, subject_count: int, draws: slice) -> Ints:
        """Return the bytes (n, bytes) that hold `draws`."""
        first, last = draws.start // _CHUNK_SIZE, (draws.stop - 1) // _CHUNK_SIZE
        chunks = [self._get_chunk(index, subject_count) for index in range(first, last + 1)]
        bits = chunks[0] if len(chunks) == 1 else np.concatenate(chunks, axis=1)
        start, stop = draws.start - first * _CHUNK_SIZE, draws.stop - first * _CHUNK_SIZE
        return np.ascontiguousarray(bits[:, start // 8 : -(-stop // 8)])

    def _get_chunk(self, index: int, subject_count: int) -> Ints:
        chunk = self._chunks.get(index)
        if chunk is None or len(chunk) < subject_count:
            self._limit_cache(subject_count)
            source = np.random.PCG64([self.key, _SIGNS, index])
            words = source.random_raw((subject_count, _CHUNK_SIZE // 64))
            chunk = self._chunks[index] = words.astype("<u8", copy=False).view(np.uint8)
        return chunk[:subject_count]

    def _limit_cache(self, subject_count: int) -> None:
        max_bits = 64 * MEMORY_FLOATS if self.shared else 8 * CACHE_FLOATS
        if subject_count * self.n_resamples > max_bits:
            self._chunks.clear()


@dataclass(frozen=True)
class _SignBlockBatch:
    """One `SignBlock` for each member of a batch, all of `size` draws."""

    blocks: Sequence[SignBlock]
    size: int

    def compute_sums(self, features: Floats, subjects: Ints) -> Floats:
        """As in `SignBlock`, for `features` (members · f, k)."""
        by_member = features.reshape(len(self.blocks), -1, len(subjects))
        sums = np.empty((*by_member.shape[:2], self.size))
        for block, member_features, out in zip(self.blocks, by_member, sums, strict=True):
            block.compute_sums(member_features, subjects, out)
        return sums.reshape(-1, self.size)


@dataclass
class StreamBatch(RandomStream):
    """Gives each member of a batch of estimates the signs of its own one of `streams`."""

    streams: Sequence[RandomStream] = ()

    @override
    def generate_signs(
        self,
        subject_count: int,
        floats_per_draw: int,
        batch_size: int = 1,
        *,
        exhaustive: bool | None = None,
    ) -> Iterator[Any]:
        by_member = (
            stream.generate_signs(subject_count, floats_per_draw, exhaustive=exhaustive)
            for stream in self.streams
        )
        for blocks in zip(*by_member, strict=True):
            yield _SignBlockBatch(blocks, blocks[0].size)


NO_RESAMPLING = RandomStream(key=0, n_resamples=0)


def enumerate_partitions(items: tuple[int, ...], sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield each partition of `items` into consecutive parts of `sizes`, concatenated."""
    if len(sizes) == 1:
        yield items
        return
    for part in combinations(items, sizes[0]):
        members = set(part)
        remaining = tuple(item for item in items if item not in members)
        for other_parts in enumerate_partitions(remaining, sizes[1:]):
            yield part + other_parts


def _enumerate_subsets(item_count: int, subset_size: int) -> Iterator[Ints]:
    """Yield every subset, in tiles (items, draws) as in `RandomStream.generate_subsets`."""
    # Enumerate the complements if they are shorter.
    size = min(subset_size, item_count - subset_size)
    subsets = combinations(range(item_count), size)
    for block in batched(subsets, max(CACHE_FLOATS // item_count, 1), strict=False):
        flags = np.zeros((item_count, len(block)), dtype=bool)
        np.put_along_axis(flags, np.array(block).T, True, axis=0)
        yield subset_size - np.cumsum(flags if size == subset_size else ~flags, axis=0)


def _sample_subsets(
    rng: np.random.Generator, item_count: int, subset_size: int, draw_count: int
) -> Iterator[Ints]:
    """Yield the tiles (some items, draws) of one block of random subsets."""
    needed = np.full(draw_count, subset_size, np.min_scalar_type(item_count))
    word_type = np.dtype("<u2" if item_count < 2**10 else "<u4")
    for items in iter_slices(item_count, CACHE_FLOATS // (2 * draw_count)):
        remaining = item_count - np.arange(items.start, items.stop)
        word_count = len(remaining) * draw_count
        raw = rng.bit_generator.random_raw(-(-word_count * word_type.itemsize // 8))
        words = raw.astype("<u8", copy=False).view(word_type)[:word_count].reshape(-1, draw_count)
        uniforms = map_to_uniform_integers(words, remaining.astype(word_type), rng)
        tile = select_items(uniforms.astype(needed.dtype), needed)
        needed = tile[-1]
        yield tile


def map_to_uniform_integers(words: Ints, limits: Ints, rng: np.random.Generator) -> Ints:
    """Overwrite random `words` (k, draws) with exactly uniform integers below `limits` (k,).

    Equally many words map to each integer, and the remainder is redrawn from `rng`. This is
    several times faster than `rng.integers`.
    """
    limits = limits[:, None]
    values = np.floor_divide(words, np.iinfo(words.dtype).max // limits, out=words)
    rows, draws = np.divmod(np.flatnonzero(values >= limits), words.shape[1])
    if len(rows):
        values[rows, draws] = rng.integers(limits[rows, 0])
    return values


def select_items(uniforms: Ints, needed: Ints) -> Ints:
    """Select each item with probability `needed` / remaining items (Knuth's Algorithm S).

    `uniforms` (items, draws) is uniform below the number of remaining items, and `needed` is
    (draws,). `uniforms` is overwritten with the number still needed after each item.
    """
    is_selected = np.empty(len(needed), dtype=bool)
    increments = is_selected.view(np.uint8)
    for row in uniforms:
        np.less(row, needed, out=is_selected)
        needed = np.subtract(needed, increments, out=row)
    return uniforms
