"""The likelihood integrated over a prior, and the check for when MML87 is no stand-in for it."""
