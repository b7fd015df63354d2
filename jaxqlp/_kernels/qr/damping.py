"""The damping of a least-squares problem, at the kernels' working size."""

from typing import NamedTuple

from jax import Array

from ..arithmetic.scaling import times_ratio


class Damping(NamedTuple):
    """It may be far larger than the matrix, so a damped fit takes both at the larger one's scale.

    The matrix is factored at its own, and so only once for any number of dampings.
    """

    size: Array  # at the joint scale
    joint_scale: Array
    own_scale: Array

    def beside(self, x: Array) -> Array:
        """A factor of the matrix, or one that multiplies it, for the joint scale."""
        return times_ratio(x, self.joint_scale, self.own_scale)
