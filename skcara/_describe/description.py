"""What `describe` returns, and how it is written out."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from skcara._result import import_pandas
from skcara._typing import Array, Floats, Ints
from skcara._validation import is_real

# As many profiles as fit on a screen.
_MOST_PRINTED = 40


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """Archetypes in a table's own units, as `describe` finds them.

    It prints as its profiles and sizes. Of over 40 profiles, it prints the most telling: those in
    which the archetypes differ most, by percentile or by share. If all medians of a column are 0,
    the share of its values that are not 0 is compared instead, and printed in brackets.

    Attributes
    ----------
    profiles : pandas.DataFrame
        A column for each archetype, and ``"all"`` for all rows. A number or a date has a row with
        the members' median, and a 0/1 or boolean column one with their share. A category has a row
        of shares, ``column=level``, for each of up to 12 common levels, so free text has none.
        Missing values are skipped. If under ten members have a value, it is printed with a star.
    sizes : pandas.DataFrame
        Each archetype's mean ``weight``, and the number of ``rows`` in which it is the heaviest.
    examples : pandas.DataFrame
        Each ``archetype``'s nearest rows, nearest first: the ``row``'s label and its ``distance``.
    rows : pandas.DataFrame
        For each row, its heaviest ``archetype`` and that ``weight``; its ``error``, scaled up for
        missing values so that rows compare; the share of its features that is ``measured``; and,
        with `robust`, the number of its ``wild`` entries. A robust model's error is in ℓ1.
    """

    profiles: Any
    sizes: Any
    examples: Any
    rows: Any
    _contrasts: Floats  # See `Profile`.
    _is_share: Array
    _marks: Array
    _caption: str

    def __repr__(self) -> str:
        table, note = self._printed()
        return f"{table.to_string()}\n{note}"

    def _repr_html_(self) -> str:
        table, note = self._printed()
        return f"{table.to_html()}<p>{escape(note)}</p>"

    def _printed(self) -> tuple[Any, str]:
        """Return the profiles above the sizes as a table of text, and a note on what it shows."""
        total, shown = len(self.profiles), self._most_telling(_MOST_PRINTED)
        shown = shown if total > len(shown) else np.sort(shown)
        weights, counts = ([*each, each.sum()] for _, each in self.sizes.items())
        cells = [*self._cells(shown), [_written(w, True) for w in weights], counts]
        labels = [*map(str, self.profiles.index[shown]), "(mean weight)", "(rows led)"]
        note = f"\nThe {len(shown)} most telling of {total:,} profiles. All are in .profiles."
        table = import_pandas("describe").DataFrame(cells, labels, self.profiles.columns)
        return table, self._caption + note * (total > len(shown))

    def _most_telling(self, count: int) -> Ints:
        """Return the positions of so many profiles, best first, with each archetype's best."""
        spreads, sizes = np.ptp(self._contrasts, axis=1), np.abs(self._contrasts)
        ranks = np.argsort(np.argsort(-sizes, axis=0, kind="stable"), axis=0)
        chosen = np.lexsort((-spreads, np.where(sizes > 0, ranks, np.inf).min(axis=1)))[:count]
        return chosen[np.argsort(-spreads[chosen], kind="stable")]

    def _cells(self, shown: Ints) -> list[list[str]]:
        rows = zip(self.profiles.iloc[shown].to_numpy(object), self._is_share[shown], strict=True)
        cells = [[_written(value, is_share, row) for value in row] for row, is_share in rows]
        return np.char.add(cells, self._marks[shown]).tolist() if cells else []


def _written(value: Any, is_share: bool, row: Any = ()) -> str:
    """Return a share in percent, a number in about three digits, or a time, to suit its `row`."""
    if value != value:
        return "–"
    if hasattr(value, "date"):
        is_one_day = len({str(each)[:10] for each in row}) == 1 < len(set(row))
        return f"{value:%H:%M:%S}" if is_one_day else str(value.date())
    if not is_real(value):
        return str(value).partition(".")[0].removesuffix(" 00:00:00")
    if is_share:
        return "<1%" if 0 < value <= 0.005 else f"{value:.0%}"
    if 100 <= abs(value) < 1e9:
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.0f}"  # A year has no comma.
    return f"{value:.3g}"
