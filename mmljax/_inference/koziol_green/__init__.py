"""The Koziol-Green model of random censoring, for Weibull lifetimes."""
