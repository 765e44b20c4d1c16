"""The numbers of a list, field by field, so that whole vectors of coefficients can coast.

A page has the fields of 64 entries one after the other, and a word of bits can mark its entries.
The passes of a round work on pages, and copy them back to the list at their end.
"""

from typing import Any

import numpy as np

from sparsecode.conv._optimality_kernels import Penalty, group_end
from sparsecode.runtime import simd
from sparsecode.runtime.jit import piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import item, load, magnitude, splat

WORD = 64
X, BEFORE, MOVE, W, STEP, PAGE = range(0, 6 * WORD, WORD)  # Where each field begins, and the size.
# All else that an update needs, in a third of an entry's room. That spares it most cache misses.
PLACE = np.dtype([("at", np.intp), ("atom", np.int32), ("kind", np.int32)], align=True)
# The sweeps of a pass. Their groups are marked by bits and not listed, since a processor may hold
# back every load while the address of a store depends on an unfinished update.
BUSY, IDLE, AGAIN = range(3)


@piece
def slot(i: int) -> int:
    """Of entry i in the flat pages, to which a field's offset is added."""
    return i // WORD * PAGE + i % WORD


@piece
def put(pages: Array, at: int, value: Any) -> None:
    pages[np.uintp(at)] = value


@piece
def fill_pages(entries: Array, pages: Array, places: Array) -> None:
    """The rest of the last page stays at zero."""
    for i in range(len(entries)):
        entry, place, at = entries[np.uintp(i)], places[np.uintp(i)], slot(i)
        place.at, place.atom, place.kind = entry.at, entry.atom, entry.kind
        put(pages, at + X, entry.x)
        put(pages, at + BEFORE, entry.before)
        put(pages, at + MOVE, entry.move)
        put(pages, at + W, entry.w)
        put(pages, at + STEP, entry.step)


@piece
def copy_back(pages: Array, entries: Array) -> None:
    for i in range(len(entries)):
        entry, at = entries[np.uintp(i)], slot(i)
        entry.x, entry.before = item(pages, at + X), item(pages, at + BEFORE)
        entry.move = item(pages, at + MOVE)


@piece
def _coast_page(
    pages: Array, page: int, penalty: Penalty, momentum: Any, calm: Any
) -> tuple[Any, int, int]:
    """Returns the change of the penalty but for its `cut`, and bits: in use, and not calm."""
    zero = l1 = rise = splat(pages, 0)
    forward, lag, used, calmed = splat(pages, momentum), splat(pages, 1 - momentum), 0, 0
    for i in range(0, WORD, simd.lanes(pages)):
        at = page * PAGE + i
        x = load(pages, at + X)
        speed = x - load(pages, at + BEFORE)
        ahead = x + forward * speed
        simd.store(pages, at + X, ahead)
        simd.store(pages, at + BEFORE, x)
        unrest = simd.maximum(load(pages, at + MOVE), lag * magnitude(speed))
        is_used = simd.greater(magnitude(x) + magnitude(speed), zero)
        is_slow = simd.greater(splat(pages, calm) * load(pages, at + STEP), unrest * unrest)
        used |= is_used << i
        calmed |= (is_slow & (~is_used | simd.greater(ahead * x, zero))) << i
        l1 += load(pages, at + W) * (magnitude(ahead) - magnitude(x))
        rise += (ahead - x) * (ahead + x)
    change = splat(pages, penalty.lam) * l1 + splat(pages, penalty.l2 / 2) * rise
    return simd.total(change), used, ~calmed


@piece
def rise_of_length(squares: Any, rise: Any) -> Any:
    """Of a vector whose sum of `squares` has this `rise`."""
    return rise / (np.sqrt(abs(squares + rise)) + np.sqrt(squares)) if rise else rise


@piece
def _mark_groups(entries: Array, members: int, pages: Array, marks: Array) -> tuple[float, int]:
    """From the members' bits to the groups'. Returns their lengths' rise, and the count in use."""
    first, n_used, lengths = 0, 0, 0.0
    for word in range(len(marks)):
        busy = idle = 0
        while first < min(WORD * (word + 1), len(entries)):
            end, is_used, is_restless = group_end(entries, first, members), 0, 0
            squares = rise = pages.dtype.type(0)
            for i in range(first, end):
                x, ahead = item(pages, slot(i) + BEFORE), item(pages, slot(i) + X)
                squares, rise = squares + x * x, rise + (ahead - x) * (ahead + x)
                is_used |= ~marks[i // WORD, IDLE] >> i % WORD & 1
                is_restless |= marks[i // WORD, AGAIN] >> i % WORD & 1
            lengths += rise_of_length(squares, rise)
            busy |= (is_used & is_restless) << first % WORD
            idle |= (1 - is_used) << first % WORD
            first, n_used = end, n_used + is_used
        marks[word, BUSY], marks[word, IDLE] = busy, idle
    return lengths, n_used


@piece
def coast(
    entries: Array,
    members: int | None,
    pages: Array,
    penalty: Penalty,
    momentum: Any,
    calm: Any,
    marks: Array,
) -> tuple[float, int]:
    """Extrapolate the codes. Returns the change of the penalty, and the number of groups in use.

    The first entry of a group gets a bit in the `marks`: as idle, or else as busy unless its last
    move and its speed are `calm` and it keeps its signs.
    """
    change, n_used = 0.0, 0
    for page in range(len(marks)):
        own, used, restless = _coast_page(pages, page, penalty, momentum, calm)
        left = len(entries) - page * WORD
        listed = (1 << left) - 1 if left < WORD else -1
        marks[page, BUSY], marks[page, IDLE] = used & restless, listed & ~used
        marks[page, AGAIN] = restless  # Kept there for the moment.
        change, n_used = change + own, n_used + simd.count_bits(used)
    if members is not None:
        lengths, n_used = _mark_groups(entries, members, pages, marks)
        change += penalty.cut * lengths
    return change, n_used
