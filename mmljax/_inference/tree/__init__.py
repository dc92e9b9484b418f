"""Survival trees, with a distribution in each leaf."""
