"""The fast local method. `state.py` has the notation, `step.py` the step, and `models.py` its matrices."""

from jaxtraj.local.interior_flow.method import InteriorFlow

__all__ = ["InteriorFlow"]
