"""Event simulation of a single channel. It shares no formula with the exact kernels."""

from .estimates import kernels
from .events import Channel, Clocked, Drawn, Memoryless

__all__ = ["Channel", "Clocked", "Drawn", "Memoryless", "kernels"]
