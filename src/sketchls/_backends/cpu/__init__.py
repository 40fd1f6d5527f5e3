"""The NumPy back end."""

import numpy as np

from sketchls._backends.portable import Backend

CPU = Backend(np, "cpu")
