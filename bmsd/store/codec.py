"""A Record as bytes: whole and exact, or as the rounded changes since a whole one.

An SD card wears with what is written, and a whole record is several times what one save a minute may cost.
zlib's checksum also shows damage inside a value, which SQLite does not look for.
"""

import json
import math
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, starmap

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from bmsd.arrays import Floats
from bmsd.estimation.stored import Snapshot
from bmsd.store.record import CapacityEntry, Notes

Bits = NDArray[np.uint64]
Layout = list[tuple[str, str, tuple[int, ...]]]
"""Each array's group, name and shape."""

_HISTORY = TypeAdapter(tuple[CapacityEntry, ...])

# Bits of the mantissa that a change keeps.
_ALL_BITS, _ARRAY_BITS, _COVARIANCE_BITS = 52, 20, 12
_LARGEST_EXACT_SIZE = 8
# Between 4 and 8 a float's steps are even, and around this one a small change flips few of its bits.
_CORRELATION_OFFSET = 16 / 3
_CORRELATION_STEP = 4 * 2.0**-_COVARIANCE_BITS


def _arrays(snapshot: Snapshot) -> Iterator[tuple[str, str, Floats]]:
    for group, arrays in (("cell", snapshot.cell), ("pack", snapshot.pack)):
        for name in sorted(arrays):
            yield group, name, arrays[name]


def layout(snapshot: Snapshot) -> Layout:
    return [(group, name, values.shape) for group, name, values in _arrays(snapshot)]


def _bits(arrays: Iterable[Floats]) -> Bits:
    return np.concatenate([np.empty(0), *(values.ravel() for values in arrays)]).view(np.uint64)


def _from_bits(bits: Bits, arrays: Layout) -> Snapshot:
    snapshot, start = Snapshot(), 0
    for group, name, shape in arrays:
        end = start + math.prod(shape)
        getattr(snapshot, group)[name] = bits[start:end].view(np.float64).reshape(shape).copy()
        start = end
    return snapshot


def _pack(head: str, bits: Bits) -> bytes:
    """Like bytes of all the numbers stand together, each kind in its own block: that packs far better."""
    packer = zlib.compressobj(strategy=zlib.Z_FILTERED)
    planes = bits.astype("<u8", copy=False).view(np.uint8).reshape(-1, 8).T
    pieces = chain([head.encode() + b"\n"], (plane.tobytes() for plane in planes))
    return b"".join(packer.compress(piece) + packer.flush(zlib.Z_BLOCK) for piece in pieces) + packer.flush()


def _unpack(content: bytes) -> tuple[bytes, Bits]:
    head, _, planes = zlib.decompress(content).partition(b"\n")
    bits = np.frombuffer(planes, np.uint8).reshape(8, -1).T.copy().view("<u8")
    return head, bits.ravel().astype(np.uint64)


def _is_covariance(name: str, shape: tuple[int, ...]) -> bool:
    return name.endswith("covariance") and len(shape) >= 2 and shape[-1] == shape[-2]


def _folded(snapshot: Snapshot) -> Bits:
    """A covariance's lower triangle becomes how it differs from the upper. Folding again undoes it."""

    def fold(values: Floats) -> Floats:
        bits = values.view(np.uint64)
        folded = np.tril(bits.mT, -1)
        folded ^= bits
        return folded.view(np.float64)

    return _bits(
        fold(values) if _is_covariance(name, values.shape) else values
        for _, name, values in _arrays(snapshot)
    )


def encode_whole(snapshot: Snapshot) -> bytes:
    return _pack(json.dumps(layout(snapshot), separators=(",", ":")), _folded(snapshot))


def decode_whole(content: bytes) -> Snapshot:
    head, bits = _unpack(content)
    arrays = json.loads(head)
    return _from_bits(_folded(_from_bits(bits, arrays)), arrays)


def _kept_bits(group: str, name: str, shape: tuple[int, ...]) -> Bits:
    """A mask for an array's numbers. Of a covariance, only the upper triangle is kept."""
    covariance = _is_covariance(name, shape)
    exact = group == "pack" and math.prod(shape) <= _LARGEST_EXACT_SIZE
    kept = _COVARIANCE_BITS if covariance else _ALL_BITS if exact else _ARRAY_BITS
    mask = np.array((1 << 64) - (1 << (_ALL_BITS - kept)), np.uint64)
    return np.triu(np.broadcast_to(mask, shape[-2:])) if covariance else mask


def _std_products(covariance: Floats) -> Floats:
    std = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    products: Floats = std[..., :, None] * std[..., None, :]
    return products


def _as_correlations(covariance: Floats) -> Floats:
    """The variances stay on the diagonal.

    They are widened by more than rounding can take away in any direction, so it stays positive definite.
    """
    values, each = covariance.copy(), np.arange(covariance.shape[-1])
    values[..., each, each] *= 1 + (len(each) + 1) * _CORRELATION_STEP
    variances, products = values[..., each, each], _std_products(values)
    values /= np.maximum(products, np.finfo(float).tiny, out=products)
    values += _CORRELATION_OFFSET
    values[..., each, each] = variances
    return values


def _from_correlations(values: Floats) -> Floats:
    upper = np.triu((values - _CORRELATION_OFFSET) * _std_products(values), 1)
    covariance: Floats = np.where(np.eye(values.shape[-1], dtype=bool), values, upper + upper.mT)
    return covariance


def _bits_to_round(name: str, values: Floats) -> Bits:
    with np.errstate(all="ignore"):
        return (_as_correlations(values) if _is_covariance(name, values.shape) else values).view(np.uint64)


def encode_changes(snapshot: Snapshot, notes: Notes, since: Snapshot) -> bytes:
    """Both snapshots have the same layout. Array by array, as a save is the peak of memory."""

    def changes(group: str, name: str, values: Floats) -> Floats:
        before = getattr(since, group)[name]
        if values.tobytes() == before.tobytes():
            return np.zeros(values.size)
        bits = _bits_to_round(name, values) ^ _bits_to_round(name, before)
        bits &= _kept_bits(group, name, values.shape)
        return bits.view(np.float64)

    return _pack(notes.model_dump_json(exclude_defaults=True), _bits(starmap(changes, _arrays(snapshot))))


def decode_changes(whole: Snapshot, *contents: bytes) -> tuple[Snapshot, Notes]:
    """Each of the contents takes up where the one before it ends."""
    heads, steps = zip(*map(_unpack, contents), strict=True)
    notes, changes = Notes.model_validate_json(heads[-1]), np.bitwise_xor.reduce(steps)
    if not changes.any():
        return whole, notes
    snapshot = _from_bits(changes, layout(whole))
    for group, name, values in _arrays(snapshot):
        bits, before = values.view(np.uint64), _bits_to_round(name, getattr(whole, group)[name])
        bits[...] = np.where(bits, (before ^ bits) & _kept_bits(group, name, values.shape), before)
        if _is_covariance(name, values.shape):
            with np.errstate(all="ignore"):
                values[:] = _from_correlations(values)
    return snapshot, notes


def encode_history(history: tuple[CapacityEntry, ...]) -> bytes:
    return zlib.compress(_HISTORY.dump_json(history))


def decode_history(content: bytes) -> tuple[CapacityEntry, ...]:
    return _HISTORY.validate_json(zlib.decompress(content))
