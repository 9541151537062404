"""The exceptions that callers can tell apart. Each message is one line."""

import difflib
from collections.abc import Iterable

_MOST_CHOICES = 20


class ArchiveError(Exception):
    """A refusal or a failure, with its cause. The base of every other error here."""


class BadFileError(ArchiveError, ValueError):
    """An input file cannot be read without guessing."""


class QueryError(ArchiveError, ValueError):
    """SQL is wrong, or tries to change something."""


class RecipeError(ArchiveError, ValueError):
    """A recipe or a setting is wrong, or a step cannot work with its data."""


class SelectionError(ArchiveError, LookupError):
    """Nothing matches, or several things do where one is needed."""


class DamageError(ArchiveError):
    """Stored data are missing, or differ from what the journal recorded."""


class TransferError(ArchiveError):
    """A download or an upload failed."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of a sentence about an unknown name: the nearest match, or the choices."""
    names = sorted(set(known))
    close = difflib.get_close_matches(word.lower(), names, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    if not names:
        return "there are none"
    if len(names) > _MOST_CHOICES:
        names[_MOST_CHOICES:] = ["..."]
    return "choose from " + ", ".join(names)


def one_line(error: BaseException) -> str:
    """Return an exception's message on one line, naming the file of an I/O error."""
    if isinstance(error, OSError) and error.strerror:
        if error.filename:
            return f"{error.filename}: {error.strerror}"
        return error.strerror
    return " ".join(str(error).split()) or type(error).__name__
