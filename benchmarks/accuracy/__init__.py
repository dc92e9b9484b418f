"""Statistical risk and coverage, by simulation."""
