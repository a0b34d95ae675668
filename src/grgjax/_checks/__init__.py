"""Optimality conditions and curvature at any point, whichever solver found it."""
