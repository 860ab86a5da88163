"""Proofs of global optimality.

A proof rests on `certificate`, `expressions.intervals`, the judge's test of feasibility and, for its
quadratic steps, on `quadratic`, `bounds.intervals` and `bounds.safe_bound`. `gap` says when a bound is near
enough. The rest only looks for proofs, and imports its solvers when it first needs them.
"""

from jaxtraj.proofs.certificate.record import Certificate
from jaxtraj.proofs.certification import certify, require_provable
from jaxtraj.proofs.dual.canonical import CanonicalDual
from jaxtraj.proofs.dual.recovery import Recovery
from jaxtraj.proofs.quadratic.extraction import extract

__all__ = ["CanonicalDual", "Certificate", "Recovery", "certify", "extract", "require_provable"]
