"""Whether text that is not UTF-8 can only be Windows-1252.

Nothing in a file names its code page, and the same bytes are `Dvoøák` in one and `Dvořák` in
another. So each word with a byte beyond ASCII is read in Windows-1252 and in each rival, and held
against the spelling of the languages that use them. Windows-1252 is taken only if its words are
well spelt, and clearly better than those of every rival that reads them otherwise. No rival is
ever taken: the user must name it.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

WESTERN = "cp1252"

_MOST_WORDS = 3000
"""Judged in under a second. After these, only a word that brings a new byte is judged."""
_LONGEST_WORD = 200
_TIE, _WIN, _LOSS = 1, 3, 9
"""The weight of a word that fits both a rival and Windows-1252, only that, or only the rival."""
_WORDS_PER_ODDITY = 10
"""A Western file may have a foreign name or a stray sign among this many words that fit."""

_IN_WORDS = bytes(b if b > 127 or chr(b).isalnum() or b == ord(".") else 32 for b in range(256))
_VOWEL = "aeiouyàáâãäåæèéêëìíîïòóôõöøùúûüýœāăąēėęěīį\u0131őūůűų"
_V, _C = f"[{_VOWEL}]", f"[^{_VOWEL}]"
_QUOTES, _LOW_QUOTES = "\u2018\u2019“”«»\u2039\u203a", "\u201a„"
_BREAKS = re.compile("[\u2019\u2013—…•·\xa0.0-9]")
_NUMBER = r"[\d.]"
_HARMLESS = re.compile(
    rf"[A-Za-z]+[\u2019\xb4](s|t|d|m|re|ve|ll)|{_NUMBER}*(°[CFNSEW]|[ck]?m[²³]|µ[glmsL]|[€£][kmM])"
    rf"|[Nn]\.?[°º]{_NUMBER}*|M\.?ª|{_NUMBER}+[ºª]|[€£¥$§°±\xd7÷½¼¾‰©®\u2013—…•·\xa0\d.]+|é"
    r"|“[A-Za-z\d.]+”"
)
"""Contractions, units, signs and quotes, which are far commoner than any rival reading."""
_GARBLED = re.compile(r"[ÂÃ][^\0-\x7fÀ-ÿ]|â€|[^\0-\x7f\xa0]{4}|[£¥¤¢][a-zÀ-ÿ]{2}|\ufffd")
"""UTF-8 within a code page, a run of another script, or a byte that Windows-1252 lacks."""


class _Spelling:
    """A word takes its letters beyond ASCII from one of `alphabets`, and has none of `never`."""

    def __init__(self, alphabets: str, *never: str) -> None:
        self._alphabets = [frozenset(alphabet) for alphabet in alphabets.split()]
        self._never = re.compile("|".join(never))

    def fits(self, text: str) -> bool:
        opening, closing = _QUOTES + _LOW_QUOTES + "¿¡©", _QUOTES + "®™"
        words = (word.lstrip(opening).rstrip(closing) for word in _BREAKS.split(text))
        return all(word.isascii() or self._fits_word(word) for word in words)

    def _fits_word(self, word: str) -> bool:
        small = word.replace("İ", "\u0131").lower()
        letters = {letter for letter in small if not letter.isascii()}
        return (
            any(letters <= alphabet for alphabet in self._alphabets)
            and _is_cased(word)
            and not self._never.search(small)
        )


_WESTERN = _Spelling(
    # French, Italian and Catalan, Spanish, Portuguese, Danish, Swedish, Icelandic, Dutch, Finnish,
    # and the letters that Central Europe shares with the West, among which are those of German.
    "àâæçéèêëîïôœùûüÿ àçèéìíïòóùúü áéíñóúü áàâãçéêíóôõúü åæéø åäéö áæðéíóöøúýþ éèëïöü äöšž "
    "áâäçéëíîóôöúüß",
    f"[àèêìòùâîôûå]{_V}(?<![âê]o)(?<!å[aeö])",
    "[aeo][èê]|[ìù].|[aeou][ìòùàå]",
    f"[aeouáé][øæ](?!y)|[øæ][aouáíéý]|iæ$|{_C}æ$",
    f"(?<!{_V})[ñï]|ñ(?!{_V})|(?<![aeiou])ë|ã(?![oeis]|$)|õ(?!e)|ê$(?<![cqulvb]ê)",
    f"^[ßðÿ]|(?<![aeou])ÿ|œ(?![uid])|(?<!{_V})[çšž](?!{_V}|$)|^[çñßðþšžýæëïìòùâîôûãõêü]$",
)
_CENTRAL = _Spelling(
    # Czech and Slovak, Polish, Hungarian, Romanian, and Croatian.
    "áäčďéěíĺľňóôŕřšťúůýž ąćęłńóśźż áéíóöőúüű ăâîşţ čćđšž",
    f"[^{_VOWEL}r]č[^{_VOWEL}knlrtš]|{_C}č[lrt](?!{_V})|{_C}čs?$(?<!rč)(?<![nl]č)|čs$",
    f"{_C}ř{_C}(?<![thk]ř[tbmnpk])|řy|[^{_VOWEL}tp]ř$|[sjnlrcg]ř|^ř{_C}",
    f"[ńś]{_V}|ę[mnrv]|ę[st]$|^[ęńěůď]$|^[ęńěůŕĺ]|[qvx].*[ęń]|[ęń].*[qvx]",
    f"(?<![^{_VOWEL}jr])ŕ|ŕ(?!{_C})|ĺ(?![žhbpckzčňn])|(?<![dthkvmbpžs])ĺ|hĺ[kn]",
    f"ă[oe]|ő(?=es?$)|ď[scvfnrleqtwd]|{_C}ň$|{_C}ć{_C}|^ć[^{_VOWEL}wm]|[^bdfmnptv]ě",
    f"{_C}č{_C}es?$|čres?$|řm$|^ť(?![aeu])|[^aeiouyáäíúsc]ť$",
)
_TURKISH = _Spelling("âçğ\u0131îöşûü", f"^ğ|{_C}ğ")
_BALTIC = _Spelling(
    # Lithuanian, Latvian and Estonian.
    "ąčęėįšųūž āčēģīķļņšūž äõöüšž",
    "[qwx]|(?<!s)ch.*[āēī]",
    "[āēīė][aeou]|oī|aīn|[aeo]ė|[aeou]ū|ų(?!$|[sl])|[^i]ų[sl]|ą(?!$|[sžl])|[itlr]tą$|iė|ān[cd]|ę(?!$|[sš])",
    f"(?<=.)(?<!^ne)(?<!^pa)(?<!^su)į(?![sžš]|$)|stį$|[^lrtdg]į[sžš]|^į[l]{_C}",
    f"[^{_VOWEL}šs]ķ|ķ(?![aeiuāēīūo])|ļ[scvfnrqtmd]|{_C}ņ$",
    f"[^{_VOWEL}r]č[^{_VOWEL}]|č[^{_VOWEL}knl]|{_C}č$",
)


def _is_cased(word: str) -> bool:
    """Whether a word is small, capital, or capital only at its start or after a prefix like Mc."""
    parts = re.split("(?<=[a-z])(?=[A-Z])", word.replace("ß", ""))
    return all(part.isupper() or part[1:] == part[1:].lower() for part in parts)


def _in_latin(spelling: _Spelling, text: str, western: str) -> bool:
    """A rival must make letters of what it reads otherwise, and a lone one must be an initial."""
    changed = [ours for ours, theirs in zip(text, western, strict=True) if ours != theirs]
    alone = sum(map(str.isalpha, text)) == 1
    if alone and not (text.isupper() and text.endswith(".")):
        return False
    return all(map(str.isalpha, changed)) and spelling.fits(text)


def _for_signs(spelling: _Spelling, text: str, western: str) -> bool:
    """For a rival that shows itself by having letters where Windows-1252 has mostly signs."""
    return bool(re.search("[^\0-\x7fÀ-ÿ]", western)) and _in_latin(spelling, text, western)


def _in_other_script(text: str, western: str) -> bool:
    """A word may end in half a character, if the second byte of that is a sign in ASCII."""
    letters = re.sub("[\\d.、。]|\ufffd$", "", text)
    is_quote = not western.strip(_QUOTES + "\xa0.0123456789")
    is_word = letters.isalpha() and _is_cased(letters) and not re.search("[A-Za-z]", letters)
    return is_word and not is_quote


_RIVALS: dict[str, Callable[[str, str], bool]] = {
    "cp1250": partial(_in_latin, _CENTRAL),
    "cp1254": partial(_in_latin, _TURKISH),
    "cp1257": partial(_in_latin, _BALTIC),
    **dict.fromkeys(["iso8859-2", "cp852"], partial(_for_signs, _CENTRAL)),
    **dict.fromkeys(["iso8859-15", "mac-roman", "cp850"], partial(_for_signs, _WESTERN)),
    **dict.fromkeys(["cp1251", "cp1253", "cp932", "gbk", "big5", "cp949"], _in_other_script),
}


class Doubt(NamedTuple):
    """A word that may not be Windows-1252, and the code pages in which it reads well."""

    word: bytes
    rivals: list[str]

    def __str__(self) -> str:
        readings = {self.word.decode(page, "replace")[:30]: page for page in self.rivals[::-1]}
        readings.setdefault(self.word.decode(WESTERN, "replace")[:30], WESTERN)
        shown = [f"{text!r} in {page}" for text, page in readings.items()]
        return ", or ".join([shown[-1], *shown[-2::-1][:4]])


def doubt_about(chunks: Iterable[bytes]) -> Doubt | None:
    """None if the file that comes in `chunks` is surely Windows-1252."""
    fitting, odd = 0, []
    won: Counter[str] = Counter()
    lost: Counter[str] = Counter()
    disputed: dict[str, bytes] = {}
    for word in _words(chunks):
        western = word.decode(WESTERN, "replace")
        if _HARMLESS.fullmatch(western.rstrip(".")) and not re.fullmatch(r"[£©®]\.", western):
            fitting += 1
            continue
        if _GARBLED.search(western):
            return Doubt(word, _rivals_of(word))
        fits = _WESTERN.fits(western)
        fitting += fits
        odd += [] if fits else [word]
        rivals = _rivals_of(word)
        for page in _RIVALS:
            if page in rivals:
                disputed.setdefault(page, word)
                lost[page] += _TIE if fits else _LOSS
            elif fits and word.decode(page, "replace") != western:
                won[page] += _WIN
    for page, word in disputed.items():
        if won[page] <= lost[page]:
            return Doubt(word, _rivals_of(word))
    return Doubt(odd[0], _rivals_of(odd[0])) if len(odd) * _WORDS_PER_ODDITY > fitting else None


def _rivals_of(word: bytes) -> list[str]:
    """The code pages in which `word` is another word, and a likely one."""
    western = word.decode(WESTERN, "replace")
    readings = ((page, word.decode(page, "replace")) for page in _RIVALS)
    return [page for page, text in readings if text != western and _RIVALS[page](text, western)]


def _words(chunks: Iterable[bytes]) -> list[bytes]:
    """The different words that have a byte beyond ASCII, in order."""
    words: dict[bytes, None] = {}
    known, rest = bytes(range(128)), b""
    for chunk in chain(chunks, [b" "]):
        text, _, rest = (rest + chunk.translate(_IN_WORDS)).rpartition(b" ")
        if len(rest) > _LONGEST_WORD:
            text, rest = text + b" " + rest, b""
        if text.isascii() or (len(words) >= _MOST_WORDS and not text.translate(None, known)):
            continue
        for word in dict.fromkeys(text.split()):
            if not word.isascii():
                new = word.translate(None, known)
                if new or len(words) < _MOST_WORDS:
                    known += bytes(set(new))
                    words[_shortened(word)] = None
    return list(words)


def _shortened(word: bytes) -> bytes:
    """At most `_LONGEST_WORD` bytes, about the first that is beyond ASCII."""
    first = len(word) - len(word.lstrip(bytes(range(128))))
    return word[max(0, first - _LONGEST_WORD // 2) :][:_LONGEST_WORD]
