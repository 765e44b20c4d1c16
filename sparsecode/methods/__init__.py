"""The settings of each algorithm. Pass one, or its snake_case name, as a problem's `method`."""

from sparsecode.methods.active_set import ActiveSet
from sparsecode.methods.admm import ADMM

__all__ = ["ADMM", "ActiveSet"]
