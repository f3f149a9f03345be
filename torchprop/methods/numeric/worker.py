"""What one thread owns during a propagation, and what it does to a single word."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchprop._kernels.bits import popcount
from torchprop._kernels.compiling import inline
from torchprop._kernels.memory import fetch_add
from torchprop.methods.numeric import store as s
from torchprop.methods.numeric.store import HOLE, NEVER, Store, variance_bits, variance_of
from torchprop.methods.numeric.tape import ADDS, FACTOR_SHIFT, NEGATIVE

PAGE = 64  # words of a queue that are fetched from memory together; also the rows that a thread reserves at once
_SLOT_BLOCK = 1024
PROGRESS = np.dtype(
    [
        (name, np.int64)
        for name in (
            "shard",
            "queue",  # the one being emptied; -1 before the marks are read
            "used_pages",
            "free_page",  # the first of a list, or -1
            "row",  # row:row_end and slot:slot_end are reserved for this thread
            "row_end",
            "slot",
            "slot_end",
            "length",  # of the tape
            "meetings",  # of a word with a step, so far
            "made",  # words
        )
    ]
)


class Worker(NamedTuple):
    """One thread's own arrays. A queue is a list of pages, of which only the first can be partly filled."""

    progress: np.ndarray  # one PROGRESS
    pages: np.ndarray  # [pages, PAGE] rows of the store
    links: np.ndarray  # the next page, or -1
    heads: np.ndarray  # by queue
    fills: np.ndarray
    images: np.ndarray  # [PAGE, limbs]
    keys: np.ndarray  # their hashes
    orbit: np.ndarray  # the `store.DATA` of the words that one excitation mixes
    orbit_rows: np.ndarray  # and their rows, or -1
    entries: np.ndarray  # the tape so far; empty when none is written


@inline
def push(worker: Worker, queue: int, row: int) -> None:
    if worker.fills[queue] == PAGE:
        progress = worker.progress[0]
        page = progress.free_page
        if page >= 0:
            progress.free_page = worker.links[page]
        else:
            page, progress.used_pages = progress.used_pages, progress.used_pages + 1
        worker.links[page], worker.heads[queue], worker.fills[queue] = worker.heads[queue], page, 0
    worker.pages[worker.heads[queue], worker.fills[queue]] = row
    worker.fills[queue] += 1


@inline
def new_slot(store: Store, worker: Worker) -> int:
    progress = worker.progress[0]
    if len(worker.entries) == 0:
        return 0
    if progress.slot == progress.slot_end:
        progress.slot = fetch_add(store.counts, s.SLOTS, _SLOT_BLOCK)
        progress.slot_end = progress.slot + _SLOT_BLOCK
    progress.slot += 1
    return progress.slot - 1


@inline
def image_row(store: Store, worker: Worker, item: int) -> int:
    """The row of an image, which is entered with the value 0 if it is new."""
    row, place = s.find(store, worker.images, item, worker.keys[item])
    if row < 0:
        progress = worker.progress[0]
        if progress.row == progress.row_end:
            progress.row = fetch_add(store.counts, s.ROWS, PAGE)
            progress.row_end = progress.row + PAGE
            for spare in range(progress.row, progress.row_end):
                store.data[spare].slot = HOLE
        row, progress.row = progress.row, progress.row + 1
        progress.made += 1
        for limb in range(worker.images.shape[1]):
            store.words[row, limb] = worker.images[item, limb]
        data = store.data[row]
        data.value, data.slot, data.variance, data.due = 0.0, new_slot(store, worker), 0, NEVER
        s.publish(store, row, worker.keys[item], place)
    return row


@inline
def _write(worker: Worker, source: int, target: int, code: int) -> None:
    if len(worker.entries):
        entry = worker.entries[worker.progress[0].length]
        entry.source, entry.target, entry.code = source, target, code
        worker.progress[0].length += 1


@inline
def is_negative(words: np.ndarray, row: int, flips: np.ndarray, step: int) -> int:
    """The sign of flip · word, times i if they anticommute, against the canonical form."""
    half, of_word, of_flip, swaps, crossed = words.shape[1] >> 1, 0, 0, 0, 0
    for limb in range(half):
        x, z, flip_x, flip_z = words[row, limb], words[row, half + limb], flips[step, limb], flips[step, half + limb]
        of_word, of_flip, swaps, crossed = (
            of_word ^ (x & z),
            of_flip ^ (flip_x & flip_z),
            swaps ^ (x & flip_z),
            crossed ^ (z & flip_x),
        )
    power = (popcount(of_word) & 1) + (popcount(of_flip) & 1) + (popcount(swaps ^ crossed) & 1)
    return (power >> 1) ^ (popcount(swaps) & 1)


@inline
def rotate(
    store: Store, worker: Worker, row: int, other: int, negative: int, factors: np.ndarray, factor: int, radius: float
) -> None:
    """`other` is the row of the image, or -1 if the image is dropped."""
    cosine, sine, ours = factors[factor, 0], factors[factor, 1] * (1 - 2 * negative), store.data[row]
    value, variance = ours.value, variance_of(ours.variance)
    image = store.data[other].value if other >= 0 else 0.0
    image_variance = variance_of(store.data[other].variance) if other >= 0 else 0.0
    value, image = cosine * value - sine * image, cosine * image + sine * value
    # The derivative of each by the angle is the other.
    ours.value, ours.variance = (
        value,
        variance_bits(cosine**2 * variance + sine**2 * image_variance + radius * image**2),
    )
    if other >= 0:
        theirs = store.data[other]
        theirs.value, theirs.variance = (
            image,
            variance_bits(cosine**2 * image_variance + sine**2 * variance + radius * value**2),
        )
    # A dropped image still gets a slot, which keeps the entry a rotation that can be undone.
    target = store.data[other].slot if other >= 0 else new_slot(store, worker)
    _write(worker, ours.slot, target, 2 * factor << FACTOR_SHIFT | NEGATIVE * negative)


@inline
def damp(
    store: Store, worker: Worker, row: int, other: int, negative: int, factors: np.ndarray, factor: int, radius: float
) -> None:
    """A channel. The scaled word moves to a new slot, so that the tape never has to divide."""
    ours, keep, flip = store.data[row], factors[factor, 0], factors[factor, 1] * (1 - 2 * negative)
    value, variance, slot = ours.value, variance_of(ours.variance), ours.slot
    if other >= 0:
        theirs = store.data[other]
        theirs.value += flip * value
        theirs.variance = variance_bits(variance_of(theirs.variance) + flip**2 * variance + radius * value**2)
        _write(worker, slot, theirs.slot, (2 * factor + 1) << FACTOR_SHIFT | NEGATIVE * negative | ADDS)
    ours.value, ours.variance, ours.slot = keep * value, variance_bits(keep**2 * variance), new_slot(store, worker)
    _write(worker, slot, ours.slot, 2 * factor << FACTOR_SHIFT | ADDS)
