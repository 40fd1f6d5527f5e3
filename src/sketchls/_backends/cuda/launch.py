"""Compiling the kernels in this directory, and launching them."""

import os
import re
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from types import ModuleType
from typing import Any

import numpy as np

from sketchls._backends.cuda.signature import C_TYPES, Parameter, Settings, Shapes, parameters

# Line numbers let a profiler or a sanitizer point to the source. They are optional, as not every tool reads them.
OPTIONS = ("--std=c++17", "-lineinfo") if os.environ.get("SKETCHLS_LINEINFO") else ("--std=c++17",)
_SETTINGS = '#include "settings.cuh"'


@dataclass(frozen=True)
class Kernel:
    """A kernel with its settings, the geometry of its launch, and the shapes that this geometry assumes."""

    file: str
    name: str
    settings: Settings
    shapes: Shapes
    blocks: int
    threads: tuple[int, ...]
    shared_bytes: int = 0

    def launch(self, cupy: ModuleType, *args: Any) -> None:
        """Check the arguments, and queue the kernel on the current stream of the current device."""
        device = cupy.cuda.runtime.getDevice()
        try:
            packed = self._pack(args, device)
        except TypeError as error:
            raise TypeError(f"The kernel {self.name} was not launched: {error}.") from None
        if self.blocks:
            function = load(cupy, self.file, self.name, self.settings, device)
            function((self.blocks,), self.threads, packed, shared_mem=self.shared_bytes)

    def _pack(self, args: tuple[Any, ...], device: int) -> tuple[Any, ...]:
        """Return the arguments as the bytes that the kernel expects."""
        declared = declared_parameters(self.file, self.name, self.settings)
        if len(args) != len(declared):
            raise TypeError(f"expected {len(declared)} arguments, not {len(args)}")
        return tuple(parameter.pack(arg, self.shapes, device) for parameter, arg in zip(declared, args, strict=True))


def source(file: str) -> str:
    """Return a file with its headers written out, because CuPy's disk cache would not notice a changed header."""
    lines = [f'#line 1 "{file}"']
    for number, line in enumerate(files(__package__).joinpath(file).read_text(encoding="ascii").splitlines(), 1):
        include = re.fullmatch(r'#include "(.+)"', line)
        if include is None:
            lines.append(line)
            continue
        lines.append(line if line == _SETTINGS else source(include[1]))
        lines.append(f'#line {number + 1} "{file}"')
    return "\n".join(lines) + "\n"


def program(file: str, settings: Settings) -> str:
    """Return the whole text to compile: the file's source, with the settings defined in it.

    Templates would do the same, but CuPy 14.0 compiles a template's instances again in every process.
    """
    definitions = "\n".join(_definition(name, value) for name, value in settings)
    return source(file).replace(_SETTINGS, definitions)


def _definition(name: str, value: Any) -> str:
    """Return the C++ that defines a setting. A name in capitals is a constant, and any other is a type."""
    if name.isupper():
        return f"[[maybe_unused]] constexpr auto {name} = {value};"
    c_type = C_TYPES[value] if isinstance(value, np.dtype) else value
    return f"using {name} = {c_type};"


@cache
def declared_parameters(file: str, name: str, settings: Settings) -> list[Parameter]:
    """Return the parameters of a kernel in a file."""
    return parameters(source(file), name, settings)


@cache
def load(cupy: ModuleType, file: str, name: str, settings: Settings, device: int) -> Any:
    """Return the RawKernel, loaded on the current device. `device` is that device's number, and keys the cache."""
    return cupy.RawModule(code=program(file, settings), options=OPTIONS).get_function(name)
