"""From what the caller holds to a `Matrix` and checked arrays. Nothing below this package checks again."""

from sketchls._inputs.arrays import as_array, on_host, refuse_masked, unmasked
from sketchls._inputs.clusters import cluster_codes
from sketchls._inputs.columns import columns_of
from sketchls._inputs.labels import has_labels, warn_if_reordered
from sketchls._inputs.missing import cleared, skipping_missing
from sketchls._inputs.operand import Operand
from sketchls._inputs.options import count, flag, fraction, seed_of
from sketchls._inputs.rhs import RightHandSide
from sketchls._inputs.rows import Rows
from sketchls._inputs.sketch import given_sample
from sketchls._inputs.together import read_together
