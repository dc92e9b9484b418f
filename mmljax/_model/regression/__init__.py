"""Accelerated failure time models: log time is linear in the covariates."""
