"""This module lays out a device's Modbus holding registers by the SunSpec model definitions in pysunspec2.

A SunSpec *model* is a numbered block of *points*. A point is one value in one or more 16-bit registers, and a number is
stored as an integer times ten to the power of another point, its *scale factor*. `RegisterMap` does that encoding, so
that the rest of the package reads and sets points by name, such as `704.WMaxLimPct`, and in their own units.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sunspec2.device import get_model_def
from sunspec2.mdef import point_type_info

from cosim import __version__

#: The Modbus address of a map's first register. It is the first place at which a SunSpec client looks.
BASE_ADDRESS = 40_000
#: The largest values of a signed and of an unsigned register. 65,535 stands for "not implemented".
LARGEST_INT16 = 32_767
LARGEST_UINT16 = 65_534

_START_MARKER = [0x5375, 0x6E53]  # "SunS"
#: The model ID and the length that end a SunSpec map.
_END_MODEL = [0xFFFF, 0]
#: The ID of the model that identifies a device, and comes first in its map.
_COMMON_MODEL = 1
#: The names of SunSpec's signed types begin with one of these.
_SIGNED_TYPES = ("int", "sunssf")
_LARGEST_SCALE_FACTOR = 10  # SunSpec allows powers of ten from −10 to 10


class SunSpecPoint(NamedTuple):
    """A point says in which registers one value is stored, and how it is encoded."""

    name: str  #: such as `704.WMaxLimPct`; in a group, `704.PFWInj.PF`, or `160.module1.DCW` if the group repeats
    offset: int  #: of its first register, from `BASE_ADDRESS`
    size: int  #: in registers
    type: str  #: SunSpec's, such as `int16` or `acc32`
    scale: str | None  #: the name of its scale factor


class NotWritable(Exception):
    """A write reaches a point that is read-only, or only a part of a point."""


class OutOfRange(Exception):
    """A write gives a point a value that the device does not accept."""


class RegisterMap:
    """The map encodes one device's points as registers. One that was never set reads "not implemented", or NaN.

    Args:
        models: the numbers of the SunSpec models, in the order of their addresses.
        repeats: for each model that has a repeating group, how often it repeats.
    """

    def __init__(self, models: Sequence[int], repeats: Mapping[int, int] | None = None) -> None:
        self.words = list(_START_MARKER)  #: the registers, from `BASE_ADDRESS` on
        self.saturated: set[str] = set()  #: the points that were ever set to more than they can hold
        self._points: dict[str, SunSpecPoint] = {}
        self._writable: dict[int, SunSpecPoint] = {}  # by offset
        for model in models:
            start = len(self.words)
            group = get_model_def(model)["group"]
            for name, definition in _point_definitions(group, (repeats or {}).get(model, 0)):
                self._add(model, name, definition)
            self.words[start] = model
            self.words[start + 1] = len(self.words) - start - 2  # the length after these two registers
        self.words += _END_MODEL

    def _add(self, model: int, name: str, definition: Mapping[str, Any]) -> None:
        size = definition.get("size") or point_type_info[definition["type"]]["len"]
        scale = f"{model}.{definition['sf']}" if "sf" in definition else None
        point = SunSpecPoint(f"{model}.{name}", len(self.words), size, definition["type"], scale)
        self._points[point.name] = point
        if definition.get("access") == "RW":
            self._writable[point.offset] = point
        self.words += _to_words(_not_implemented(point), size)

    def __getitem__(self, name: str) -> float:
        """Return a numeric point's value, in its own unit."""
        point = self._points[name]
        return self._decode(point, self._held(point))

    def __setitem__(self, name: str, value: float | str) -> None:
        """Set a point. A counter rolls over, and any other number beyond the point's range becomes its nearest."""
        point = self._points[name]
        self.words[point.offset : point.offset + point.size] = _to_words(self._encode(point, value), point.size)

    def offset(self, name: str) -> int:
        """Return the place of a point's first register, counted from `BASE_ADDRESS`."""
        return self._points[name].offset

    def update(self, model: int, **values: float | str) -> None:
        """Set some points of one model in the order given, in which a scale factor must come before what it scales."""
        for name, value in values.items():
            self[f"{model}.{name}"] = value

    def check_write(self, offset: int, words: Sequence[int], ranges: Mapping[str, tuple[float, float]]) -> list[str]:
        """Return the names of the points that a client's write reaches, or raise `NotWritable` or `OutOfRange`.

        Args:
            offset: of the first register, from `BASE_ADDRESS`.
            words: the registers' new contents.
            ranges: the least and the most that each point accepts. Any point also accepts the value that it holds,
                since clients write back whole blocks that they have read.
        """
        reached = []
        position = 0
        while position < len(words):
            point = self._writable.get(offset + position)
            if point is None or position + point.size > len(words):
                raise NotWritable
            new = list(words[position : position + point.size])
            least, most = ranges.get(point.name, (math.inf, -math.inf))
            if new != self._held(point) and not least <= self._decode(point, new) <= most:
                raise OutOfRange
            reached.append(point.name)
            position += point.size
        return reached

    def _held(self, point: SunSpecPoint) -> list[int]:
        return self.words[point.offset : point.offset + point.size]

    def _encode(self, point: SunSpecPoint, value: float | str) -> int:
        """Return the integer that a point's registers hold for a value."""
        bits = 16 * point.size
        if isinstance(value, str):
            whole_characters = value.encode()[: bits // 8].decode(errors="ignore")
            return int.from_bytes(whole_characters.encode().ljust(bits // 8, b"\0"))
        if math.isnan(value):
            return _not_implemented(point)
        steps = round(value / self._step(point))
        if point.type.startswith("acc"):
            return max(steps % 2**bits, 1)  # a counter of 0 would read "not implemented"
        is_signed = point.type.startswith(_SIGNED_TYPES)
        most = 2 ** (bits - 1) - 1 if is_signed else 2**bits - 2
        if abs(steps) > most:
            self.saturated.add(point.name)
        return min(max(steps, -most if is_signed else 0), most)

    def _decode(self, point: SunSpecPoint, words: Sequence[int]) -> float:
        packed = b"".join(word.to_bytes(2) for word in words)
        if int.from_bytes(packed) == _not_implemented(point):
            return math.nan
        steps = int.from_bytes(packed, signed=point.type.startswith(_SIGNED_TYPES))
        return round(steps * self._step(point), 9)  # without the round-off of a negative power of ten

    def _step(self, point: SunSpecPoint) -> float:
        """Return the value of a point's least significant bit."""
        return 10.0 ** self[point.scale] if point.scale else 1


def device_map(
    models: Sequence[int], kind: str, name: str, unit_id: int, repeats: Mapping[int, int] | None = None
) -> RegisterMap:
    """Return a map that begins with SunSpec's common model, which tells a client what the device is.

    Args:
        models: the models that follow the common one.
        kind: shown as the device's model, such as `pv` or `meter`.
        name: shown as its serial number.
        unit_id: its Modbus address.
        repeats: as for `RegisterMap`.
    """
    points = RegisterMap([_COMMON_MODEL, *models], repeats)
    points.update(_COMMON_MODEL, Mn="pc-cosim", Md=kind, Vr=__version__, SN=name, DA=unit_id)
    return points


def scale_for(largest: float, most: int = LARGEST_INT16) -> int:
    """Return the finest scale factor with which a register that counts up to `most` can hold the value `largest`."""
    exponent = math.ceil(math.log10(max(largest, 1e-6) / most))  # a rating may be 0, which has no logarithm
    return min(max(exponent, -_LARGEST_SCALE_FACTOR), _LARGEST_SCALE_FACTOR)


def _point_definitions(
    group: Mapping[str, Any], repeats: int, prefix: str = ""
) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the name and definition of each point of a group and its inner groups, in the order of their addresses."""
    for point in group["points"]:
        yield prefix + point["name"], point
    for inner in group.get("groups", ()):
        numbers = map(str, range(1, repeats + 1)) if "count" in inner else [""]
        for number in numbers:
            yield from _point_definitions(inner, repeats, f"{inner['name']}{number}.")


def _not_implemented(point: SunSpecPoint) -> int:
    """Return the bits by which SunSpec marks a point of this type as not implemented."""
    bits = 16 * point.size
    if point.type.startswith(("string", "acc")):
        return 0
    if point.type.startswith((*_SIGNED_TYPES, "pad")):
        return 2 ** (bits - 1)
    return 2**bits - 1


def _to_words(number: int, size: int) -> list[int]:
    """Return an integer in two's complement as `size` registers, the most significant first."""
    return [(number >> 16 * place) & 0xFFFF for place in reversed(range(size))]
