"""The look that all figures share. They are plain Matplotlib figures, and touch no global setting."""

import base64
import contextlib
import functools
import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

from popjax.model.calendar import Calendar

COLOURS = ("#1f6f8b", "#d1671b", "#3f8f4f", "#8a4f9e", "#b33a4a", "#7a6a2f", "#5b6670")
MOST_PANELS = 24


def plain(label: object) -> str:
    """A label that Matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


class Picture(Figure):
    """A figure that a notebook can show without `pyplot`."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def canvas(width: float, height: float, notes: Sequence[str] = (), layout: Any = "constrained") -> Picture:
    figure = Picture(figsize=(width, height + 0.25 if notes else height), layout=layout)
    if notes and layout == "constrained":
        figure.set_layout_engine(layout, rect=(0, 0, 1, height / (height + 0.25)))
    if notes:
        figure.suptitle(
            plain("; ".join(notes)),
            x=0.99,
            ha="right",
            y=1 - 0.06 / figure.get_figheight(),
            fontsize=9,
            color="#b33a4a",
        )
    return figure


def panels(
    titles: Sequence[str],
    notes: Sequence[str] = (),
    *,
    columns: int | None = None,
    height: float = 2.5,
    beside: float = 0.75,
) -> tuple[Picture, list[Any]]:
    """A titled panel for each of the first `MOST_PANELS` titles, with `beside` inches for its labels."""
    shown = titles[:MOST_PANELS]
    columns = min(columns or (2 if len(shown) <= 4 else 3 if len(shown) <= 9 else 4), max(len(shown), 1))
    rows = max(math.ceil(len(shown) / columns), 1)
    notes = [*notes, *([f"the first {len(shown)} of {len(titles)} panels"] if len(titles) > len(shown) else [])]
    figure = canvas(9, rows * height * (1.3 if columns == 1 else 1 if columns < 4 else 0.75), notes, "none")
    # Margins in inches. Fitting them to the labels would draw every panel twice.
    tall, above, below = figure.get_figheight(), 0.55 if notes else 0.3, 0.3
    wide, high = (8.85 - beside * columns) / columns, (tall - above - below - 0.58 * (rows - 1)) / rows
    corners = [
        (beside + i % columns * (wide + beside), tall - above - high - i // columns * (high + 0.58))
        for i in range(len(shown))
    ]
    axes = [figure.add_axes((x / 9, y / tall, wide / 9, high / tall)) for x, y in corners]
    for ax, title in zip(axes, shown, strict=True):
        ax.set_title(plain(title), loc="left", fontsize=10, y=1)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8, color="#888888")
        for axis in (ax.xaxis, ax.yaxis):  # else each measures its ticks, to place a label that it lacks
            axis.set_label_coords(0, 0)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(
            FuncFormatter(lambda value, _: f"{value:,.0f}" if abs(value) >= 1000 else f"{value:g}")
        )
    return figure, axes


def label_times(axes: Sequence[Any], calendar: Calendar) -> None:
    """Have each tick of time give its date, or its number with the step's word."""
    for ax in () if calendar.is_plain else axes:
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: calendar.words(time)))


def band(ax: Any, years: np.ndarray, draws: np.ndarray, colour: str = COLOURS[0], median: bool = False) -> None:
    """The mean (or median) and 95% band of (years, draws)."""
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=1)
    centre = middle if median else draws.mean(1)
    if np.isfinite(centre).sum() == 1 or np.isnan(centre[1:-1]).any():
        ax.errorbar(years, middle, [middle - low, high - middle], fmt="_", color=colour, elinewidth=4, alpha=0.45)
        ax.set_xlim(years[0] - 0.5, years[-1] + 0.5)
        return
    ax.fill_between(years, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(years, centre, color=colour, linewidth=1.6)


def bars(ax: Any, names: Sequence[str], draws: np.ndarray) -> None:
    """A bar from the top down for each median of (names, draws), with its 95% interval."""
    low, middle, high = np.nanquantile(draws, [0.025, 0.5, 0.975], axis=1)
    rows = -np.arange(len(names))
    ax.barh(rows, middle, xerr=[middle - low, high - middle], color=COLOURS[0], alpha=0.8, ecolor="#444444")
    ax.set_yticks(rows, list(map(plain, names)))
    ax.axvline(0, color="#888888", linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=False)


def legend(ax: Any, names: Sequence[str], colours: Sequence[str], **placing: Any) -> None:
    """The names are set afterwards, since Matplotlib skips any that starts with "_"."""
    lines = [Line2D([], [], color=colour, linewidth=3) for colour in colours[: len(names)]]
    texts = ax.legend(lines, ["x"] * len(names), frameon=False, fontsize=8, **placing).get_texts()
    for text, name in zip(texts, names, strict=True):
        text.set_text(plain(name))


def as_png(figure: Figure) -> bytes:
    """The picture for a screen."""
    return _saved(figure, format="png", dpi=130, metadata={"Software": "popjax"}, pil_kwargs={"compress_level": 3})


def as_print(figure: Figure, kind: str) -> bytes:
    """The picture as a "pdf", an "svg", or a "png" of 300 dots an inch."""
    return _saved(figure, format=kind, dpi=300, metadata={"Software" if kind == "png" else "Creator": "popjax"})


def _saved(figure: Figure, **options: Any) -> bytes:
    """The picture, in whatever installed fonts have its letters. One warning stands for any that none has."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    families, absent = _fonts_for(frozenset("".join(text.get_text() for text in texts)))
    for text in texts:
        text.set_fontfamily(families)
    if absent:
        warnings.warn(f"No installed font can draw '{absent}'. Install one, such as Noto Sans CJK.", stacklevel=2)
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore") if absent else contextlib.nullcontext():
        figure.savefig(buffer, **options)
    return buffer.getvalue()


def as_data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(figure)).decode()


@functools.cache
def _fonts_for(letters: frozenset[str]) -> tuple[list[str], str]:
    """The font families that between them have most of the letters, and the letters that are left."""
    families, absent = ["DejaVu Sans"], {letter for letter in letters if not letter.isascii()}
    for font in sorted(fontManager.ttflist, key=lambda font: (font.name != families[0], "Sans" not in font.name)):
        if absent and not font.name.startswith("Last Resort"):
            with contextlib.suppress(OSError, RuntimeError):
                drawn = absent.intersection(map(chr, get_font(font.fname).get_charmap()))
                families, absent = families + ([font.name] if drawn else []), absent - drawn
    return list(dict.fromkeys(families)), "".join(sorted(absent))
