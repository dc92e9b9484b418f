"""The searches for a criterion's minimum, and the rules for when there is none.

``general`` serves any law. The rest is "tuned": it restates the formulas of ``_model`` for speed,
and tests hold it to them.
"""
