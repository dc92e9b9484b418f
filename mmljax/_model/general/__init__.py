"""The likelihood, information and codelength of any law."""
