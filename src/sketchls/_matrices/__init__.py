"""The kinds of matrix. Nothing outside this package touches A."""

from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import PLAIN, Columns
from sketchls._matrices.costs import Costs
from sketchls._matrices.dense import Dense, DenseSketch
from sketchls._matrices.fold import Block, Fold, Total
from sketchls._matrices.hosted import Hosted, hosted, unhosted
