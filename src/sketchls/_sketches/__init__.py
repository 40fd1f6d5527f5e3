"""What each S is. A sample is one drawn matrix; the public classes are the distributions they come from."""

from typing import TypeAlias

from sketchls._backends.pattern import SignPattern
from sketchls._sketches.gaussian import GaussianSample
from sketchls._sketches.hartley import HartleySample

__all__ = ["GaussianSample", "HartleySample", "Sample", "SignPattern"]

Sample: TypeAlias = SignPattern | GaussianSample | HartleySample
