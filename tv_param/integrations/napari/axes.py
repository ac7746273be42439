"""The letters of ``denoise`` for a layer's axes."""

from collections.abc import Sequence

_WORDS = {
    "T": ("t", "time", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels", "band", "bands"),
    "Z": ("z", "depth", "plane", "planes", "slice", "slices"),
    "Y": ("y", "row", "rows", "height"),
    "X": ("x", "col", "column", "columns", "width"),
}
_LETTERS = {word: letter for letter, words in _WORDS.items() for word in words}
#: These mean nothing to ``denoise``, so it takes each entry along them by itself.
_SPARE = "PQRUVWABDEFGHIJKLMNO"


def named(labels: Sequence[object]) -> list[str]:
    """The letter that each label stands for, or an empty string. None comes twice."""
    found = [_LETTERS.get(str(label).strip().lower(), "") for label in labels]
    return ["" if letter in found[:axis] else letter for axis, letter in enumerate(found)]


def completed(letters: Sequence[str], scale: Sequence[float]) -> str:
    """With a guess for each axis that has no letter, in the usual order T, Z, Y, X."""
    unnamed = [axis for axis, letter in enumerate(letters) if not letter]
    guesses = [letter for letter in "XYZT" if letter not in letters]
    # One axis beside the plane is time, unless it has a scale as slices do.
    if guesses[-2:] == ["Z", "T"] and len(unnamed) == len(guesses) - 1 and scale[unnamed[0]] == 1:
        guesses.remove("Z")
    if len(unnamed) == len(letters) == 5:  # OME's order, with the channels taken one by one.
        guesses.insert(-1, _SPARE[0])
    guessed = dict(zip(reversed(unnamed), [*guesses, *_SPARE], strict=False))
    return "".join(letter or guessed[axis] for axis, letter in enumerate(letters))


def for_call(typed: str, ndim: int, *, volume: bool, rgb: bool) -> str:
    """The argument ``axes``, from the letters that a user has typed."""
    letters = typed.strip().upper()
    is_distinct = len(set(letters)) == len(letters) == ndim
    if not (is_distinct and letters.isalpha() and {"Y", "X"} <= set(letters)):
        raise ValueError(
            f"Axes needs {ndim} different letters, with Y and X among them, and not {typed!r}"
        )
    # To ``denoise``, S holds the colours of a pixel. To a microscope it lists the scenes.
    for letter in "S" if volume else "SZ":
        letters = letters.replace(letter, next(x for x in _SPARE if x not in letters))
    return letters + "S" * rgb


def channel_of(axes: str) -> int | None:
    """The axis that the weights lack."""
    return next((axes.index(letter) for letter in "SC" if letter in axes), None)


def space_of(axes: str) -> list[int]:
    return [axis for axis, letter in enumerate(axes) if letter in "ZYX"]
