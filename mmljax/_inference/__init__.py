"""Inference: fits, selection, intervals, Bayes and mixtures."""
