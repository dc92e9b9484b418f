"""Failures that are labelled with the way in which they happened."""
