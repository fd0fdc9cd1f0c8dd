"""``rate --shrink``.

``rewriting`` makes the formula with shrunk terms, ``duel`` scores it against the plain one on
unseen rows, and ``trial`` decides which of the two is used.
"""
