"""The words that stand for each skill, and how well a text suits them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from orgaq._search import bm25, terms
from orgaq._skills.skill import Skill

QUERY_CHARACTERS = 4_000
LEAST_SCORE = 0.1


class Profiles:
    """A profile starts as the skill's name and description. Intents can be added, and taken out again."""

    def __init__(self, skills: Iterable[Skill]) -> None:
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._lengths: Counter[str] = Counter()
        for skill in skills:
            self.change(skill.name, terms(f"{skill.name} {skill.description}"), 1)

    def change(self, skill: str, words: Sequence[str], by: int) -> None:
        self._lengths[skill] += by * len(words)
        for term in words:
            holders = self._counts[term]
            holders[skill] += by
            if not holders[skill]:
                del holders[skill]
            if not holders:
                del self._counts[term]

    def scores(self, query: Sequence[str]) -> dict[str, float]:
        average = self._lengths.total() / (len(self._lengths) or 1)
        weights = {term: bm25.importance(term, len(self._counts.get(term, ())), len(self._lengths)) for term in query}
        sums: defaultdict[str, float] = defaultdict(float)
        for term, weight in weights.items():
            for skill, count in self._counts.get(term, {}).items():
                sums[skill] += weight * bm25.saturation(count, self._lengths[skill], average)
        full = bm25.full_score(weights)
        return {skill: bm25.relevance(total, full) for skill, total in sums.items()}


def query_terms(text: str) -> list[str]:
    return list(dict.fromkeys(terms(text[:QUERY_CHARACTERS])))


def best(scores: Mapping[str, float], limit: int) -> list[str]:
    return sorted((name for name in scores if scores[name] >= LEAST_SCORE), key=lambda name: (-scores[name], name))[
        :limit
    ]
