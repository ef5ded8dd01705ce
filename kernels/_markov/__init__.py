"""Continuous-time Markov chains in batches. Nothing here knows any one model."""

from .dynamics import MOST_STATES, Description, Dynamics
from .generator import Generator

__all__ = ["MOST_STATES", "Description", "Dynamics", "Generator"]
