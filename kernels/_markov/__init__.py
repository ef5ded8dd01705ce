"""Continuous-time Markov chains in batches. Nothing here knows any one model."""

from .dynamics import MOST_STATES, Description, Dynamics
from .generator import Generator
from .routes.laplace import Rational, Transform

__all__ = ["MOST_STATES", "Description", "Dynamics", "Rational", "Generator", "Transform"]
