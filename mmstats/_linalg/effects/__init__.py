"""Fixed effects as a matrix that is never written out."""

from mmstats._linalg.effects.effects import Effects
from mmstats._linalg.effects.normal import Normal
from mmstats._linalg.effects.term import Term

__all__ = ["Effects", "Normal", "Term"]
