"""Five common cards, as `cupy.cuda.Device().attributes` describes them.

The values follow NVIDIA's published specifications; none was read from a device. Clock rates are in kHz.
"""

from sketchls._backends.cuda.card import Card

_NAMES = (
    "ComputeCapabilityMajor",
    "ComputeCapabilityMinor",
    "MultiProcessorCount",
    "ClockRate",
    "MemoryClockRate",
    "GlobalMemoryBusWidth",
    "SingleToDoublePrecisionPerfRatio",
    "MaxSharedMemoryPerMultiprocessor",
    "ReservedSharedMemoryPerBlock",
    "L2CacheSize",
)
_VALUES = {
    "T4": (7, 5, 40, 1_590_000, 5_001_000, 256, 32, 64 << 10, 0, 4 << 20),
    "L4": (8, 9, 58, 2_040_000, 6_251_000, 192, 64, 100 << 10, 1024, 48 << 20),
    "RTX 4090": (8, 9, 128, 2_520_000, 10_501_000, 384, 64, 100 << 10, 1024, 72 << 20),
    "A100": (8, 0, 108, 1_410_000, 1_593_000, 5120, 2, 164 << 10, 1024, 40 << 20),  # 80 GB SXM
    "H100": (9, 0, 132, 1_980_000, 2_619_000, 5120, 2, 228 << 10, 1024, 50 << 20),  # SXM
}

ATTRIBUTES = {name: dict(zip(_NAMES, values, strict=True)) for name, values in _VALUES.items()}
CARDS = {name: Card.of(attributes, name) for name, attributes in ATTRIBUTES.items()}
