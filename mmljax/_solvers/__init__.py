"""Solvers: Newton, L-BFGS, implicit differentiation and batching."""
