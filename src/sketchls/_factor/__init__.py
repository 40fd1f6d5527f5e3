"""From A to a preconditioner, in three steps.

A `Reduction` is what one pass keeps of A. With the penalty it gives a `Factor`. Once `decide_rank` has said which
directions to keep, the factor gives a `Preconditioner`.
"""

from sketchls._factor.column_scaling import ColumnNorms
from sketchls._factor.fidelity import Fidelity
from sketchls._factor.gram import GRAM_LIMIT, GramMatrix, SingleGramMatrix
from sketchls._factor.householder import HouseholderTriangle
from sketchls._factor.known import KnownTriangle
from sketchls._factor.least_norm import STEEP
from sketchls._factor.nullspace import NullSpace, orthonormalize
from sketchls._factor.penalty import Penalty, is_same_penalty
from sketchls._factor.preconditioner import Preconditioner, Rank
from sketchls._factor.rank import can_gain_rank, decide_rank, precondition
from sketchls._factor.reduction import Factor, Reduction, beside_sketch, sketch_of
from sketchls._factor.spectrum import extremes, probes, weakest_direction
from sketchls._factor.square_root import LatestRoot
from sketchls._factor.triangle import Triangle
