"""From A to a preconditioner, in three steps.

A `Reduction` is what one pass keeps of A. With the penalty it gives a `Factor`. Once `decide_rank` has said which
directions to keep, the factor gives a `Preconditioner`.
"""

from sketchls._solver.factor.column_scaling import ColumnNorms
from sketchls._solver.factor.fidelity import Fidelity
from sketchls._solver.factor.gram import GRAM_LIMIT, GramMatrix, SingleGramMatrix
from sketchls._solver.factor.householder import HouseholderTriangle
from sketchls._solver.factor.known import KnownTriangle
from sketchls._solver.factor.least_norm import STEEP
from sketchls._solver.factor.nullspace import NullSpace, orthonormalize
from sketchls._solver.factor.preconditioner import Preconditioner, Rank
from sketchls._solver.factor.rank import can_gain_rank, decide_rank, precondition
from sketchls._solver.factor.reduction import Factor, Reduction, beside_sketch, sketch_of
from sketchls._solver.factor.spectrum import extremes, probes, weakest_direction
from sketchls._solver.factor.triangle import Triangle
