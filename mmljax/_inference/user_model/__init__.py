"""MML87 for a model of the user's own."""
