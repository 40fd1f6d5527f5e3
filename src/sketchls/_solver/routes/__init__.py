"""The routes from A to a factor, one to a file, and the choice among them. No other folder asks which route it has."""

from sketchls._solver.routes.column_scaled import ColumnScaled
from sketchls._solver.routes.gram import Gram
from sketchls._solver.routes.householder import Householder, workspace_rows
from sketchls._solver.routes.plan import Plan, SketchWishes
from sketchls._solver.routes.route import Offer, Route
from sketchls._solver.routes.single_gram import SingleGram
from sketchls._solver.routes.sketched import Sketched, first_sketch
from sketchls._solver.routes.table import BY_GRAM, BY_QR, ROUTES, quickest_of_all
from sketchls._solver.routes.within_pass import WithinPass
