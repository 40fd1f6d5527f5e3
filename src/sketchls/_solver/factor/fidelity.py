"""What a factor of A, or of a sketch of A, can vouch for."""

import math
from dataclasses import dataclass

from sketchls._common.acceptance import LONGEST_SUM, SHORTEST_SUM, noise_level
from sketchls._matrices import Matrix
from sketchls._sketches import GivenSample, Sample, SignPattern

MOST_DISTORTION = 0.9
"""The formulas for step lengths break down at 1."""


@dataclass(frozen=True)
class Fidelity:
    """How well a factor R stands for A. The rank and the certificate ask this, and never which route made R."""

    noise: float
    """The size, relative to ‖R‖, that rounding can give to a singular value that should be zero."""
    distortion: float = 0.0
    """The ε for which the singular values of AR⁻¹ should lie within 1/(1 ± ε), apart from rounding."""
    is_sketched: bool = False
    """Whether R comes from a sketch, which can lose a direction that a few rows carry."""
    is_squared: bool = False
    """Whether R comes from a Gram matrix, so that its rounding grows with κ² and not with κ."""
    is_exact: bool = False
    """Whether R is the factor that Householder QR would give for A."""
    is_given: bool = False
    """Whether R comes from the caller's own sketch. Its distortion is then a mere hope, and it is never replaced."""

    @property
    def may_be_unlucky(self) -> bool:
        """Whether a failure of the iteration is to be blamed on the factor, so that a better one is made."""
        return self.distortion > 0 and not self.is_given

    @classmethod
    def of(cls, A: Matrix, sample: Sample | None, *, is_squared: bool) -> "Fidelity":
        """Return what a factor of SA vouches for, if it is found in working precision. None is the identity."""
        noise = _noise(A, sample)
        if sample is None:
            return cls(noise, is_squared=is_squared, is_exact=not is_squared)
        if isinstance(sample, GivenSample):  # The methods then take the steps of their papers.
            distortion = min(math.sqrt(A.shape[1] / sample.size), MOST_DISTORTION)
            return cls(noise, distortion, is_sketched=True, is_squared=is_squared, is_given=True)
        # This is √(n/d), with a margin for the scatter of the extreme singular values.
        distortion = (math.sqrt(A.shape[1]) + 0.5) / math.sqrt(sample.size)
        return cls(noise, min(distortion, MOST_DISTORTION), is_sketched=True, is_squared=is_squared)


def _noise(A: Matrix, sample: Sample | None) -> float:
    """Return the rounding in the data plus that of the reduction, which grows with the length of its sums."""
    backend = A.backend
    m = A.columns.reduced_from or A.shape[0]
    terms: float = max(min(m, LONGEST_SUM), SHORTEST_SUM)
    if isinstance(sample, SignPattern):
        terms = max(terms, m * sample.nnz / sample.size)
    return float(noise_level(backend.roundoff(A.dtype), backend.roundoff(backend.real), terms))
