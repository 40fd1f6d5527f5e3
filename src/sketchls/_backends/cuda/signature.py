"""The parameters that a kernel declares, read from its source, and arguments checked and packed to match.

CuPy hands a kernel whatever bytes it is given. An array of the wrong type would be read as garbage, and one that is
too small or on another device would be read out of bounds.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sketchls._backends.pattern import SignPattern
from sketchls._common import DType, Host

C_TYPES: dict[DType, str] = {
    np.dtype("float32"): "float",
    np.dtype("float64"): "double",
    np.dtype("complex64"): "Complex<float>",
    np.dtype("complex128"): "Complex<double>",
    np.dtype("bool"): "bool",
    np.dtype("uint8"): "unsigned char",
    np.dtype("uint16"): "unsigned short",
    np.dtype("int16"): "short",
    np.dtype("int32"): "int",
    np.dtype("int64"): "Index",
}

Settings: TypeAlias = tuple[tuple[str, Any], ...]
"""The names that a file leaves open, each with its value: a dtype, an integer, or a name in C++."""
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]
"""The shape that each array must have, by the name of its parameter."""

# The structs of common.cuh and pattern.cuh. CuPy passes a NumPy array of one element by value.
_VIEW_WORDS = 5
_PATTERN = np.dtype([("seed", "u8"), ("size", "u8"), ("nnz", "u8"), ("offset", "u8"), ("magnitude", "f8")])

_DECLARATION = re.compile(r"(\w+)(?:<(\w+)>)? (\w+)(?:[,;]|$)")
"""Matches `View<Entry> A,` or `Csr A`, and gives the kind, the type of the elements and the name."""


@dataclass(frozen=True)
class ViewParameter:
    """A parameter that takes an array: common.cuh's View, or its Optional."""

    name: str
    dtype: DType
    optional: bool

    def pack(self, x: Any, shapes: Shapes, device: int) -> Host:
        """Return the struct for this array, or raise TypeError."""
        return _struct(self.words(x, shapes, device))

    def words(self, x: Any, shapes: Shapes, device: int) -> list[int]:
        """Return the address, the shape and the strides. A vector counts as one column."""
        if x is None and self.optional:
            return [0] * _VIEW_WORDS
        self._check(x, shapes[self.name], device)
        shape = x.shape if x.ndim == 2 else (x.size, 1)
        strides = x.strides if x.ndim == 2 else (x.strides[0], 0)
        address = x.data.ptr
        if (address | strides[0] | strides[1]) % x.itemsize:
            raise TypeError(f"{self.name} must be aligned to its entries of {x.itemsize} bytes")
        return [address, *shape, *strides]

    def _check(self, x: Any, shape: tuple[int, ...], device: int) -> None:
        place = getattr(x, "device", x)
        if getattr(place, "id", None) != device:
            raise TypeError(f"{self.name} must be an array on GPU {device}, not {place}")
        if x.dtype != self.dtype:
            raise TypeError(f"{self.name} must be {self.dtype}, not {x.dtype}")
        if x.shape != shape:
            raise TypeError(f"{self.name} must have shape {shape}, not {x.shape}")


@dataclass(frozen=True)
class Views:
    """A parameter that is a struct of views. Its argument is a tuple of arrays."""

    members: tuple[ViewParameter, ...]

    def pack(self, arrays: Any, shapes: Shapes, device: int) -> Host:
        """Return the struct for these arrays, or raise TypeError."""
        if not isinstance(arrays, tuple) or len(arrays) != len(self.members):
            raise TypeError(f"expected the arrays {', '.join(view.name for view in self.members)}")
        words = []
        for view, x in zip(self.members, arrays, strict=True):
            words += view.words(x, shapes, device)
        return _struct(words)


class PatternParameter:
    """A parameter that takes a SignPattern."""

    def pack(self, S: Any, shapes: Shapes, device: int) -> Host:
        """Return the struct for this pattern, or raise TypeError."""
        if not isinstance(S, SignPattern):
            raise TypeError(f"expected a SignPattern, not {type(S).__name__}")
        return np.array([(S.seed, S.size, S.nnz, S.offset, S.magnitude)], _PATTERN)


Parameter: TypeAlias = ViewParameter | Views | PatternParameter


def parameters(code: str, kernel: str, settings: Settings) -> list[Parameter]:
    """Return the parameters of a kernel in the code."""
    head = re.search(rf"__global__ void (?:__launch_bounds__.*\s+)?{kernel}\(([^)]*)\)", code)
    if head is None:
        raise LookupError(f"there is no kernel called {kernel}")
    types = {"float": np.dtype("float32"), "double": np.dtype("float64"), **dict(settings)}

    def view(kind: str, element: str, name: str) -> ViewParameter:
        return ViewParameter(name, types[element], optional=kind == "Optional")

    def parameter(kind: str, element: str, name: str) -> Parameter:
        if kind == "SignPattern":
            return PatternParameter()
        if kind in ("View", "Optional"):
            return view(kind, element, name)
        struct = code.split(f"struct {kind} {{")[1]
        fields = struct.split("\n\n")[0]  # A blank line parts them from the methods.
        return Views(tuple(view(*field) for field in _DECLARATION.findall(fields)))

    return [parameter(*declaration) for declaration in _DECLARATION.findall(head[1])]


def _struct(words: list[int]) -> Host:
    """Return 64-bit words as an array of one element."""
    array = np.array(words, np.int64)
    return array.view(f"V{array.nbytes}")
