"""How alike two names are."""

import re
from enum import IntEnum
from functools import lru_cache

# Words with which a name says that it is like the data, and is not the data.
_SIMULATED = re.compile(
    r"check|draws?|fake|forecast|future|gen|generated|hat|init|latent|miss?|missing|new|next|post|ppc|pred|predict\w+|prior"
    r"|rep|replic\w+|sample|sim|simul\w+|star|synth\w*|test|tilde|true"
)
# And those with which it names a parameter that belongs to the data.
_OF_A_PARAMETER = re.compile(
    r"[abuz]|alpha|beta|coef|eff|effects?|eta|intercept|mean|mu|raw|scale|sd|sigma|slope|tau|theta|var"
)


class Likeness(IntEnum):
    NONE = 0
    # The same but for a number, which tells the members of a family apart.
    NUMBERED = 1
    # It has some of the letters, in order: wt and weight.
    ABBREVIATED = 2
    # It has words more or fewer, or is one letter from so short a name that it may be another word: rate and race.
    RELATED = 3
    # A plural, a stem, two slips in a long name, or a short one in another case or with its letters disordered.
    VARIANT = 4
    # One slip of the fingers in a name long enough to rule out coincidence.
    TYPO = 5


@lru_cache(maxsize=2**14)
def _parts(name: str) -> tuple[tuple[str, ...], str, str]:
    """Its words; its letters and digits; its digits alone."""
    words = tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
    return words, "".join(words), "".join(filter(str.isdigit, words))


def says_simulated(name: str, key: str) -> bool:
    """Whether it has such a word that the data's name lacks."""
    words, joined, _ = _parts(name)
    return name.startswith("_") or any(map(_SIMULATED.fullmatch, {*words, joined[1:]} - set(_parts(key)[0])))


def likeness(name: str, key: str) -> Likeness:
    """Of a name in the target to one in the data."""
    one, other = _parts(name), _parts(key)
    (few, short, digits), (many, long, other_digits) = (one, other) if len(one[1]) <= len(other[1]) else (other, one)
    if not short or (short[0] != long[0] and short[-1] != long[-1] and short not in long):
        return Likeness.NONE
    if short == long:
        return Likeness.TYPO if len(long) >= 4 else Likeness.VARIANT
    if digits != other_digits and short.rstrip("0123456789") == long.rstrip("0123456789"):
        return Likeness.NUMBERED
    if digits and other_digits and digits != other_digits:
        return Likeness.NONE
    affix = long.removeprefix(short) if long.startswith(short) else long.removesuffix(short)
    has_more_words = set(few) < set(many)
    added = set(many) - set(few) if has_more_words else {affix} if 1 < len(affix) < len(long) else set()
    if any(_SIMULATED.fullmatch(word) or _OF_A_PARAMETER.fullmatch(word) for word in added):
        return Likeness.NONE
    if digits != other_digits:
        return Likeness.TYPO if len(short) >= 6 and _is_within(short, long, 1) else Likeness.NONE
    if has_more_words:
        return Likeness.RELATED
    changed = [pair for pair in zip(few, many, strict=False) if pair[0] != pair[1]]
    # So may tags, as in count_a and count_b; and a letter in front may say what a variable is, as in lprice.
    is_tagged = len(few) == len(many) > 1 and all(len(a) == len(b) <= 3 and set(a) != set(b) for a, b in changed)
    is_prefixed = short == long[1:] == other[1] and long[0] != short[0]
    like = _by_letters(short, long, len(few) == len(many))
    return min(like, Likeness.RELATED) if is_tagged or is_prefixed else like


def _by_letters(short: str, long: str, has_as_many_words: bool) -> Likeness:
    if long in (short + "s", short + "es"):
        return Likeness.VARIANT
    if _is_within(short, long, 1 + (len(long) >= 7) + (len(long) >= 12)):
        is_replaced = len(short) == len(long) and sorted(short) != sorted(long)
        if not _is_within(short, long, 1):
            return Likeness.VARIANT if short[0] == long[0] else Likeness.RELATED
        if len(long) >= 5 + is_replaced:
            return Likeness.TYPO
        if not is_replaced and (len(short) >= 3 or set(short) == set(long)):
            return Likeness.VARIANT
        return Likeness.RELATED if len(short) >= 3 else Likeness.NONE
    if len(short) >= 3 and long.startswith(short[:-1] if len(short) >= 5 else short):
        return Likeness.VARIANT if len(short) >= 5 and has_as_many_words else Likeness.RELATED
    if len(short) >= 5 and _is_within(short, long, len(long) // 3):
        return Likeness.RELATED
    letters = iter(long)
    is_abbreviated = len(short) >= 2 and short[0] == long[0] and all(each in letters for each in short)
    return Likeness.ABBREVIATED if is_abbreviated else Likeness.NONE


def _is_within(a: str, b: str, edits: int) -> bool:
    """Whether so many letters added, dropped, replaced or swapped with the next turn one into the other."""
    if abs(len(a) - len(b)) > edits or len(set(a) ^ set(b)) > 2 * edits:
        return False
    same = next((i for i, pair in enumerate(zip(a, b, strict=False)) if pair[0] != pair[1]), None)
    if same is None or not edits:
        return same is None
    a, b = a[same:], b[same:]
    rests = [(a[1:], b[1:]), (a[1:], b), (a, b[1:]), *[(a[2:], b[2:])] * (a[:2] == b[1::-1])]
    return any(_is_within(*rest, edits - 1) for rest in rests)
