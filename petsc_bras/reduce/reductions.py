"""The reductions that solve a whole system with PETSc's iterations. They have the same methods."""

from .elimination import CellElimination
from .hybridization import Hybridization

WholeReduction = Hybridization | CellElimination
