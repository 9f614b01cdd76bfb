"""One process's index of one project's memory. It follows the store, a success at a time."""

import threading
from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from orgaq._search import Vector
from orgaq._skills.library import SkillLibrary
from orgaq._skills.profiles import Profiles, query_terms
from orgaq._skills.vectors import added, unit, unpack
from orgaq._store.skill_memory import SkillMemory, Success

#: The share of two intents' words that they must have in common for one to bring back all the skills of the other.
ALIKE = 0.4


@dataclass(frozen=True)
class _Episode:
    terms: frozenset[str]
    skills: tuple[str, ...]
    vector: str


class Memory:
    """Hold `lock` to use it."""

    def __init__(self, library: SkillLibrary, store: SkillMemory, project: str, space: str | None) -> None:
        self.lock = threading.Lock()
        self._library = library
        self._store = store
        self._project = project
        self._space = space
        self._clear()

    def catch_up(self) -> None:
        news = self._store.since(self._project, next(reversed(self._episodes), None))
        while self._episodes and (oldest := next(iter(self._episodes))) != news.oldest:
            self._count(oldest, self._episodes.pop(oldest), -1)
        if len(self._episodes) + len(news.successes) != news.size:  # Redis went back in time, as after a failover.
            self._clear()
            news = self._store.since(self._project, None)
        for id, success in news.successes:
            self._episodes[id] = episode = self._episode(success)
            self._count(id, episode, 1)

    def team(self, skill: str, query: Sequence[str]) -> tuple[str, ...]:
        """The skills, in order, of this skill's success that is most like the query; the latest among equals."""
        words = frozenset(query)
        team: tuple[str, ...] = (skill,)
        most = ALIKE
        for episode in self._served.get(skill, {}).values():
            alike = 2 * len(words & episode.terms) / (len(words) + len(episode.terms) or 1)
            if alike >= most:
                team, most = episode.skills, alike
        return team

    def centre(self, skill: str, described: Vector) -> Vector:
        """The mean direction of the skill's description and the intents that it served."""
        total = self._sums.get((skill, len(described)))
        return unit(added(described, total)) if total else described

    def _clear(self) -> None:
        self.profiles = Profiles(self._library)
        self._episodes: OrderedDict[str, _Episode] = OrderedDict()
        self._served: defaultdict[str, dict[str, _Episode]] = defaultdict(dict)
        self._sums: dict[tuple[str, int], list[float]] = {}

    def _episode(self, success: Success) -> _Episode:
        present = (skill.name for name in success.skills if (skill := self._library.get(name)))
        vector = success.vector if success.space == self._space else ""
        return _Episode(frozenset(query_terms(success.intent)), tuple(dict.fromkeys(present)), vector)

    def _count(self, id: str, episode: _Episode, sign: int) -> None:
        vector = unpack(episode.vector)
        for skill in episode.skills:
            self.profiles.change(skill, list(episode.terms), sign)
            if sign > 0:
                self._served[skill][id] = episode
            else:
                del self._served[skill][id]
            if vector:
                key = skill, len(vector)
                self._sums[key] = added(self._sums.get(key) or [0.0] * len(vector), vector, sign)
