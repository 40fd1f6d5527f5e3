"""What the routes and the methods share: the problem that they see, inner solvers, refinement and the certificate."""

from sketchls._common.acceptance import SLACK
from sketchls._iteration.certificate import forward_level
from sketchls._iteration.conjugate_gradients import LookAhead, conjugate_gradients
from sketchls._iteration.corrections import InnerSolver, Step, correct, no_worse
from sketchls._iteration.dual import solve_dual
from sketchls._iteration.forward import correct_for_free, refine_forward
from sketchls._iteration.heavy_ball import heavy_ball
from sketchls._iteration.lsqr import lsqr
from sketchls._iteration.monitor import Monitor
from sketchls._iteration.outcome import Outcome, Watchdog, accept_as_it_is, conclude
from sketchls._iteration.point import FreshPoint, Point
from sketchls._iteration.problem import Iterate, Problem
from sketchls._iteration.refinement import refine
from sketchls._iteration.start import iterate_from, seminormal_start
from sketchls._iteration.warm_start import usable_start
from sketchls._iteration.wide import LeastNorm, WidePoint
from sketchls._iteration.within_pass import WithinPassSolver
