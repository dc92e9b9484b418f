"""Hostile datasets, checked against independent solvers."""
