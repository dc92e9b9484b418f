"""The estimate of any law, for one dataset."""
