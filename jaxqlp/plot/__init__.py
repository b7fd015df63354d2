"""Pictures of a factorization. They need matplotlib, from the ``plot`` extra."""

from ._components import components
from ._spectrum import spectrum
from ._study import study

__all__ = ["components", "spectrum", "study"]
