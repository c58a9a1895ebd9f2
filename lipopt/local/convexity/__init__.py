"""Proving that a compiled program is convex on a box.

It is disciplined convex programming, entry by entry. `ranges` carries intervals up from the variables, and
`rules` says from them how each op bends and which way it slopes. `proof` then carries the demand "be convex"
down from the outputs. `sums` and `quadratic` judge the sums that are convex though their terms are not.
`misfits` knows the commonest fits by their pattern alone. Begin with `proof`.
"""

from lipopt.local.convexity.misfits import is_sum_of_misfits
from lipopt.local.convexity.proof import is_convex, is_convex_within
from lipopt.local.convexity.ranges import Ranges

__all__ = ["Ranges", "is_convex", "is_convex_within", "is_sum_of_misfits"]
