"""The search on an inverted curve once more, for chains that ring too long for the usual sector."""

from ..transient.ringing import in_wider_sector
from . import laplace

ROUTE = in_wider_sector(laplace.ROUTE, laplace.cost, laplace.prepare)
