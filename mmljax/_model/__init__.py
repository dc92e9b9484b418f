"""The laws, likelihood, information, priors and codelength, as plain formulas for autodiff."""
