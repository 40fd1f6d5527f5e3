"""Rows that outweigh the rest by many orders spoil an ordinary solution. This notices that, and repairs it."""

from sketchls._solver.heavy_rows.grading import Grading
from sketchls._solver.heavy_rows.levels import Levels
from sketchls._solver.heavy_rows.repair import is_repaired, least_norm_by_levels
from sketchls._solver.heavy_rows.suspicion import grading_by_weight, suspect
