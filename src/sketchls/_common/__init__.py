"""Errors, types and small tools."""

from sketchls._common.blocks import add_pairs, split, split_evenly, tree_reduce
from sketchls._common.cached import cached
from sketchls._common.eager import eager
from sketchls._common.errors import (
    ConvergenceWarning,
    ConversionWarning,
    GramTooCoarse,
    Inadequate,
    LabelWarning,
    NeedsExactFactor,
    NeedsFactor,
    NoiseWarning,
    OutOfRange,
    RankWarning,
    RidgeWarning,
    ShapeError,
    UnluckySketch,
    warn,
)
from sketchls._common.libraries import is_instance
from sketchls._common.scaling import power_of_two
from sketchls._common.typing import Array, DType, Host, ResultT, Seed, Tall
