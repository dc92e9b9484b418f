"""What do the data say without a family?"""

import functools

from ..._moved import moved

__getattr__ = functools.partial(moved, __name__)
