"""The table of routes."""

from sketchls._solver.routes.column_scaled import ColumnScaled
from sketchls._solver.routes.gram import Gram
from sketchls._solver.routes.householder import Householder
from sketchls._solver.routes.plan import Plan
from sketchls._solver.routes.route import Route, quickest
from sketchls._solver.routes.single_gram import SingleGram
from sketchls._solver.routes.sketched import Sketched, first_sketch
from sketchls._solver.routes.within_pass import WithinPass

ROUTES: list[type[Route]] = [
    # The sure ones come first. A later one that cannot beat them then need not look at A to find that out.
    Householder,
    Gram,
    Sketched,
    SingleGram,
    WithinPass,
    ColumnScaled,
]

BY_QR: Route = Householder()
"""For a caller that asks for A's own factor."""
BY_GRAM: Route = Gram()
"""For a caller that asks for the Gram matrix. It also suits a factor of which nothing is known."""


def quickest_of_all(plan: Plan) -> Route:
    """Return the route that "auto" starts on."""
    if plan.sketch is not None:
        return first_sketch(plan)
    return quickest(plan, ROUTES)
