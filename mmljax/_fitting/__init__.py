"""The model's criteria restated for speed, and the search for their minima."""
