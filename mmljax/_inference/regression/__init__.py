"""Lives that depend on covariates, and which of them matter."""
