"""The model: families, censoring, likelihood, information, priors and codelength."""
