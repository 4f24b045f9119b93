"""How people write numbers, as regular expressions in the syntax that Python and Arrow share."""

from itertools import combinations

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "#NA", "<NA>", "\\N")
#: What statistical offices put after a value, in this order: b for a break, p for provisional…
FLAGS = frozenset("".join(each) for n in (1, 2, 3) for each in combinations("bcdefnprsuz", n))
#: Those that are more often a unit.
UNIT_LIKE_FLAGS = frozenset(["c", "d", "f", "s", "ns"])
# Among words each of these may be a category, so it is missing only among numbers.
NO_NUMBER = frozenset(
    [word.lower() for word in MISSING]
    + ["none", "nil", "missing", "n.a.", "-nan", ".", "..", "-", "--", "–", "—", "?"]
    + ["#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?", "#nv"]
    + [":", *(f": {flag}" for flag in FLAGS if len(flag) < 3)]
)
OTHER_MARK = {".": ",", ",": "."}
SPACES = " \u00a0\u202f\u2009"
#: What parts thousands, besides the mark that is not the decimal one.
GROUPING = f"{SPACES}'’"
MINUS = "-−–—‐‑‒﹣"
CURRENCY = "$¢£¤¥฿\u20a0-\u20c0"

_SPACE = f"[{SPACES}]*"
# A class such as \pL takes Arrow milliseconds to compile, at every call.
_LETTERS = "A-Za-zµÀ-ÖØ-öø-\u1fff\u3040-\ud7a3"
_CURRENCY_CODES = (
    "AED|ARS|AUD|BDT|BGN|BRL|BTC|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|GHS|HKD|HUF|IDR|ILS|INR|"
    "ISK|JPY|KES|KRW|KZT|LKR|MAD|MXN|MYR|NGN|NOK|NZD|PEN|PHP|PKR|PLN|QAR|RMB|RON|RSD|RUB|SAR|SEK|"
    "SGD|THB|TRY|TWD|TZS|UAH|UGX|USD|VND|XAF|XOF|ZAR"
)
# Most letters before a number make a code, as in S1 and Week 3, so these are listed.
_UNIT_BEFORE = (
    f"(?:[A-Z]{{0,3}}[{CURRENCY}]|%|{_CURRENCY_CODES}|(?:Rs|Rp|RM|[Kk]r|Fr|KSh|zł)\\.?|"
    f"(?:[kmµμ]?g|[kcm]?m|m[lL]|lbs?|oz|ft|pH|°[CF])[{SPACES}])"
)
_WORD = f"[{_LETTERS}°℃℉Ω%‰{CURRENCY}/][{_LETTERS}°%{CURRENCY}/.·^²³¹⁻]*(?:-?[1-3](?:/[a-z]+)?)?"
_UNIT_AFTER = f"(?:{_WORD}(?:[{SPACES}]{_WORD}){{0,2}}|[\"'′″])"
#: Letters that touch a whole number and make a code of it, as in 2A, 3rd and 4B2.
CODE_ENDING = "^(?:[A-BD-EG-JO-UX-Za-fijn-ru-z]|st|nd|rd|th|[A-Za-ln-z]+-?[1-3])$"
_SIGNS = f"(?:[{MINUS}+(]{_SPACE}){{0,2}}"
_CLOSING = f"(?:{_SPACE}[{MINUS})])?"
_POWER = f"(?:[eEdD]|{_SPACE}[×xX*·]{_SPACE}10(?:\\^|\\*\\*))(?P<power>[{MINUS}+]?[0-9]{{1,9}})"


def _digits(mark: str) -> str:
    # Groups of two come first in Indian lakhs and crores.
    grouped = f"[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[mark]}{GROUPING}][0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    return f"(?:(?:[0-9]+|{grouped}{lakhs})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"


def _number(digits: str, unit: str) -> str:
    before = f"{_SIGNS}(?:{_UNIT_BEFORE}{_SPACE}{_SIGNS})?"
    after = f"{_CLOSING}(?:{_SPACE}{unit}{_CLOSING})?"
    number = f"(?P<before>{before})(?P<digits>{digits})(?:{_POWER})?(?P<after>{after})"
    return f"^(?:{number}|(?P<infinite>[-−+]?(?i:inf|infinity)))$"


_SYMBOL = f"[{CURRENCY}%]"
_ANY_DIGITS = f"[.,]?[0-9](?:[0-9.,{GROUPING}]*[0-9])?[.,]?"
#: By decimal mark: digits alone; a number with no unit after it but a symbol; one with any unit.
DIGITS = {mark: f"^{_digits(mark)}$" for mark in OTHER_MARK}
NUMERAL = {mark: _number(_digits(mark), _SYMBOL) for mark in OTHER_MARK}
MEASURE = {mark: _number(_digits(mark), _UNIT_AFTER) for mark in OTHER_MARK}
ANY_NUMERAL = _number(f"{_digits('.')}|{_digits(',')}", _SYMBOL)
#: Cuts a number into what stands before it, its digits, its power of ten and what follows.
PARTS = _number(_ANY_DIGITS, _UNIT_AFTER)
#: Zero, as an accounting format shows it.
DASH_FOR_ZERO = f"^({_UNIT_BEFORE}){_SPACE}[{MINUS}]+$|^[{MINUS}]+{_SPACE}([{CURRENCY}])$"
BARE = r"(?i)^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)$"

_ROUGHLY = "(?i:ca?\\.|approx\\.?|about|under|over|below|above|up to|(?:less|more) than)"
_OTHER = f"[^{_LETTERS}0-9]"
#: What may not be a number, but is more like one than like a name: <5, 10-20, 12 ± 3, 1/2, 1h30.
FIGURE = (
    f"^(?:{_ROUGHLY}|{_UNIT_BEFORE})?[^{_LETTERS}0-9#]*"
    f"(?:[¼-¾⅐-⅞]|[0-9]+(?:$|{_OTHER}|(?:ft|[g-z][a-z]*)[0-9]|(?:[g-z][a-z/]*|[CFKLMNVW]|k[A-Z][a-z]?)$))"
    f"|^[{_LETTERS}][^0-9]{{1,12}}[0-9]+[.,][0-9]+[)]?$|^[{_LETTERS}]{{1,8}} ?[=<>] ?-?[0-9.]+$"
)
#: The unit of a figure such as 17 kg, or the name in one such as 101 Agriculture.
ENDING = f"^[0-9]+[{SPACES}{MINUS}.:)]+(?P<ending>[{_LETTERS}].*)$"
#: The same where it touches the digits, as in 12A, which may be amperes or a seat.
TOUCHING = "^[0-9]+(?P<ending>[A-Za-z]{1,4})$"
#: Passes every numeral and figure, and is quick to turn down words and codes such as s12.
LEADING_DIGIT = "^(?:[^A-Za-z]|[A-Za-z][^0-9].*[0-9¼-¾]|(?i:inf))"
ZIP_PLUS_FOUR = "^[0-9]{5}-[0-9]{4}$"
