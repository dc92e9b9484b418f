"""The minimum of a regression's criterion, and its derivatives."""
