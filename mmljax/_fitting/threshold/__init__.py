"""The search for a threshold."""
