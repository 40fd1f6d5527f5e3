"""A's triangular factor in one pass, as accurate as Householder's, with nearly all the work in matrix products."""

from sketchls._matrices.running.factor import RunningFactor, batch_height, seed_height
from sketchls._matrices.running.triangle import Triangle
