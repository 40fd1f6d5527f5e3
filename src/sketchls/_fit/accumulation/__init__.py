"""What an `Accumulator` holds, and the steps from a block of rows to a fit."""

from sketchls._fit.accumulation.reduced import Reduced
from sketchls._fit.accumulation.state import State, with_block
from sketchls._fit.accumulation.stored import from_stored, to_stored
