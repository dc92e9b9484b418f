"""Studies: simulation, Monte Carlo and the published experiments."""
