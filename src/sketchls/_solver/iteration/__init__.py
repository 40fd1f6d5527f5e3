"""What the routes and the methods share: the problem that they see, inner solvers, refinement and the certificate."""

from sketchls._common.acceptance import SLACK
from sketchls._solver.iteration.certificate import forward_level
from sketchls._solver.iteration.conjugate_gradients import LookAhead, conjugate_gradients
from sketchls._solver.iteration.corrections import InnerSolver, Step, correct, no_worse
from sketchls._solver.iteration.dual import solve_dual
from sketchls._solver.iteration.forward import correct_for_free, refine_forward
from sketchls._solver.iteration.heavy_ball import heavy_ball
from sketchls._solver.iteration.lsqr import lsqr
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.outcome import Outcome, Watchdog, accept_as_it_is, conclude
from sketchls._solver.iteration.point import FreshPoint, Point
from sketchls._solver.iteration.problem import Iterate, Problem
from sketchls._solver.iteration.refinement import refine
from sketchls._solver.iteration.start import iterate_from, seminormal_start
from sketchls._solver.iteration.warm_start import usable_start
from sketchls._solver.iteration.wide import LeastNorm, WidePoint
from sketchls._solver.iteration.within_pass import WithinPassSolver
