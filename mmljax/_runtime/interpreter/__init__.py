"""Traced programs run by NumPy, for work too small to repay compiling."""
