"""The search for a threshold, in one dataset."""
