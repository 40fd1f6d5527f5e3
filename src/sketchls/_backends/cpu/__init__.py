"""The NumPy back end: LAPACK for the small algebra, and Numba kernels for the passes over a large A."""

from sketchls._backends.cpu.backend import CpuBackend

CPU = CpuBackend()
