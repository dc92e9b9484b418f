"""Finite mixtures of one family."""
