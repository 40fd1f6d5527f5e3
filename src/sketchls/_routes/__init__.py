"""The routes from A to a factor, one to a file, and the choice among them. No other folder asks which route it has."""

from sketchls._routes.column_scaled import ColumnScaled
from sketchls._routes.gram import Gram
from sketchls._routes.householder import Householder, workspace_rows
from sketchls._routes.plan import Plan, SketchWishes
from sketchls._routes.route import Offer, Route
from sketchls._routes.single_gram import SingleGram
from sketchls._routes.sketched import Sketched, first_sketch
from sketchls._routes.table import BY_GRAM, BY_QR, ROUTES, quickest_of_all
from sketchls._routes.within_pass import WithinPass
