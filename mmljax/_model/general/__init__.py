"""The likelihood, information and codelength of any law, for one dataset."""
