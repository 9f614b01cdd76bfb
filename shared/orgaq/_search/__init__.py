"""Finding texts by their words and their meaning. Knowledge and skill matching share it."""

from orgaq._search import bm25
from orgaq._search.embedder import Embedder, Vector, similarity
from orgaq._search.words import terms, weight

__all__ = ["Embedder", "Vector", "bm25", "similarity", "terms", "weight"]
