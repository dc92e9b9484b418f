"""The plain formulas: families, likelihood, information, priors and codelength."""
