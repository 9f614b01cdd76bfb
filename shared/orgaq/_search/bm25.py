"""BM25 in pieces. A text's score is the sum, over the query's distinct terms, of `importance` times `saturation`."""

import math
from collections.abc import Mapping

from orgaq._search.words import weight

K1 = 1.2
B = 0.75

#: Texts that are imagined beside the real ones, so that in a tiny collection no term counts as commonplace.
_UNSEEN_TEXTS = 20
#: A query of up to this many words is expected to match whole.
_SHORT_QUERY = 4


def idf(holders: int, texts: int) -> float:
    """How rare a term is that `holders` of the `texts` have. Always above 0."""
    return math.log(1 + (max(texts - holders, 0) + 0.5) / (holders + 0.5))


def importance(term: str, holders: int, texts: int) -> float:
    """`idf`, for the share of a word that the term is. A term that no text has counts like the rarest."""
    return weight(term) * idf(max(holders, 1), texts + _UNSEEN_TEXTS)


def saturation(count: float, length: float, average_length: float, *, k1: float = K1, b: float = B) -> float:
    """What it is worth that a text has a term `count` times: 1 for once in a text of average length."""
    return count * (k1 + 1) / (count + k1 * (1 - b + b * length / (average_length or 1)))


def full_score(importances: Mapping[str, float]) -> float:
    """The score of a good match for a query with these terms.

    No text matches all of a long message, so what is expected grows only with the logarithm of its length.
    """
    words = sum(map(weight, importances))
    if words <= _SHORT_QUERY:
        return sum(importances.values())
    return sum(importances.values()) / words * (_SHORT_QUERY + math.log2(words / _SHORT_QUERY))


def relevance(score: float, full: float) -> float:
    """A score from 0 to 1, in the same order: 0.83 at `full`, and 0.3 at just over a quarter of it."""
    return math.tanh(1.2 * score / full) if full else 0.0
