"""Text as the terms that search compares."""

import re
import threading
import unicodedata

import Stemmer

LONGEST_TERM = 64

_STOP_WORDS_TEXT = """
a about above after again all also am an and any are aren as at be because been before being below between both but by
can could couldn d did didn do does doesn doing don during each either few for from further had has hasn have haven
having he her here hers herself him himself his how i if in into is isn it its itself just let ll m me might more most
must my myself no nor not of on once only or other our ours ourselves own please re s same shall she should shouldn so
some such t than that the their theirs them themselves then there these they this those through to too until us ve very
was wasn we were weren what when where which while who whom whose why will with won would wouldn you your yours yourself
"""
_STOP_WORDS = frozenset(_STOP_WORDS_TEXT.split())
_CHINESE_STOPS = re.compile("什么|什麼|怎么|怎麼|我们|我們|你们|他们|请问|請問|[的了是吗嗎呢吧啊哪这這那我你您]")
_JAPANESE_STOPS = re.compile(
    "について|ください|でしょう|ました|ません|でした|[あい]ります|[して]*い?ます|です|[こそあど][れの]|から|まで|する"
)
_PARTICLES = "はがをにのでともへか"

_HAN = "\u3005\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af"
_HIRAGANA = "\u3041-\u3096"
# Katakana, Hangul and Thai: a word's ends cannot be told, and one letter says nothing.
_SYLLABIC = "\u30a1-\u30fa\u30fc\uac00-\ud7a3\u0e01-\u0e4e"
# Accents, and the vowel signs of Indic scripts, which \w leaves out.
_MARKS = "\u0300-\u036f\u0900-\u0963\u0970-\u0dff"
_RUNS = re.compile(
    f"([{_HAN}]+)|([{_HIRAGANA}]+)|([{_SYLLABIC}]+)|((?:[^\\W_{_HAN}{_HIRAGANA}{_SYLLABIC}]|[{_MARKS}])+)"
)
_IS_HAN = re.compile(f"[{_HAN}]")
_IS_SYLLABIC = re.compile(f"[{_HIRAGANA}{_SYLLABIC}]")
# The second form splits HTTPServer, and leaves URLs whole.
_HUMP = re.compile(r"(?<=[a-z0-9])(?=[A-Z][a-zA-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")

_local = threading.local()


def terms(text: str) -> list[str]:
    """The text's terms in order, with repeats: stems, and for scripts without spaces, overlapping pairs."""
    found: list[str] = []
    stemmer = _stemmer()
    for han, hiragana, syllabic, word in _RUNS.findall(unicodedata.normalize("NFKC", text)):
        if word:
            found += stemmer.stemWords([part for part in _parts(word) if part not in _STOP_WORDS])
        elif han:
            for run in _CHINESE_STOPS.split(han):
                found += [*run, *_pairs(run)]
        elif hiragana:
            for run in _JAPANESE_STOPS.split(hiragana):
                found += _pairs(run.strip(_PARTICLES) if len(run) < 4 else run)
        else:
            found += _pairs(syllabic) or [syllabic]
    return found


def weight(term: str) -> float:
    """How much of a word the term is. A Chinese word of two characters gives three terms, which add up to 1."""
    if term.isascii():
        return 1
    if _IS_HAN.match(term):
        return len(term) / 4
    return 0.3 if _IS_SYLLABIC.match(term) else 1


def _parts(word: str) -> list[str]:
    """`GitHub` gives git, hub and github, so that it is found however it is written."""
    parts = [word] if word.islower() else _HUMP.split(word)
    return [part.casefold()[:LONGEST_TERM] for part in (parts if len(parts) == 1 else [*parts, word])]


def _pairs(run: str) -> list[str]:
    return [run[start : start + 2] for start in range(len(run) - 1)]


def _stemmer() -> Stemmer.Stemmer:
    # A stemmer has state, so each thread needs its own.
    if not hasattr(_local, "stemmer"):
        _local.stemmer = Stemmer.Stemmer("english")
    return _local.stemmer
