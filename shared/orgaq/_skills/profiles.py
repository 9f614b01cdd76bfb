"""The words that stand for each skill, and how well a text suits them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping

from orgaq._search import bm25, terms
from orgaq._skills.skill import Skill

QUERY_CHARACTERS = 4_000
LEAST_SCORE = 0.15
#: A skill with less than this share of the best one's strength only has a stray word in common with the text.
LEAST_SHARE = 0.3

_K1, _B = 2.0, 0.5
#: What a word of a remembered intent counts for, beside a word of the description.
_INTENT_WEIGHT = 0.5
#: More intents than this weigh no more together, or a busy skill would come to match everything.
_FULL_EXPERIENCE = 20
# Descriptions seldom have the words of asking, so their rarity there would pass for meaning.
_ASKING = frozenset(
    terms("""hello hi hey thanks kindly want need like help assist assistance give provide tell show get know look find
    try use make able way something anything someone thing really good great best possible wonder appreciate interested
    specific specifically particular regarding related including based various different certain detailed information
    currently new""")
)
_ASKING_WEIGHT = 0.3


class Profiles:
    """A profile starts as the skill's name and description. Intents can be added, and taken out again."""

    def __init__(self, skills: Iterable[Skill]) -> None:
        self._described = _Counts()
        self._learned = _Counts()
        self._intents: Counter[str] = Counter()
        for skill in skills:
            self._described.change(skill.name, terms(f"{skill.name} {skill.description}"), 1)

    def learn(self, skill: str, intent: Collection[str], by: int) -> None:
        self._intents[skill] += by
        self._learned.change(skill, intent, by)

    def weigh(self, text: str) -> dict[str, float]:
        """The text's distinct terms, each with how well it tells skills apart."""
        weights = {}
        for term in distinct_terms(text):
            holders = len(self._described.of(term).keys() | self._learned.of(term).keys())
            importance = bm25.importance(term, holders, len(self._described.lengths))
            weights[term] = importance * (_ASKING_WEIGHT if term in _ASKING else 1)
        return weights

    def strengths(self, query: Mapping[str, float]) -> dict[str, float]:
        """BM25, on a scale where a good match has 1."""
        shares = {skill: _INTENT_WEIGHT / max(count / _FULL_EXPERIENCE, 1) for skill, count in self._intents.items()}

        def merged(described: Mapping[str, int], learned: Mapping[str, int]) -> dict[str, float]:
            more = {skill: described.get(skill, 0) + count * shares[skill] for skill, count in learned.items()}
            return {**described, **more}

        lengths = merged(self._described.lengths, self._learned.lengths)
        average, full = sum(lengths.values()) / (len(lengths) or 1), bm25.full_score(query)
        strengths: defaultdict[str, float] = defaultdict(float)
        for term, weight in query.items():
            for skill, count in merged(self._described.of(term), self._learned.of(term)).items():
                strengths[skill] += weight * bm25.saturation(count, lengths[skill], average, k1=_K1, b=_B) / full
        return strengths


class _Counts:
    def __init__(self) -> None:
        self.lengths: Counter[str] = Counter()
        self._by_term: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def of(self, term: str) -> Mapping[str, int]:
        return self._by_term.get(term, {})

    def change(self, skill: str, words: Collection[str], by: int) -> None:
        self.lengths[skill] += by * len(words)
        for term in words:
            holders = self._by_term[term]
            holders[skill] += by
            if not holders[skill]:
                del holders[skill]
            if not holders:
                del self._by_term[term]


def distinct_terms(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(terms(text[:QUERY_CHARACTERS])))


def score(strength: float) -> float:
    return bm25.relevance(strength, 1)


def best(strengths: Mapping[str, float], limit: int) -> list[str]:
    ranked = sorted(strengths, key=lambda name: (-strengths[name], name))[:limit]
    least = LEAST_SHARE * max(strengths.values(), default=0)
    return [name for name in ranked if strengths[name] >= least and score(strengths[name]) >= LEAST_SCORE]
