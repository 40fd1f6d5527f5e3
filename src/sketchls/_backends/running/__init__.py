"""A's triangular factor in one pass, as accurate as Householder's, with nearly all the work in matrix products."""

from sketchls._backends.running.factor import RunningFactor, batch_height, seed_height
from sketchls._backends.running.triangle import ReducedRows
