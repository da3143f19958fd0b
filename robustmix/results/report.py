"""A report's tables and remarks, as text, HTML, LaTeX or CSV."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from robustmix.exceptions import FitWarning

_LEAST_WIDTH = 78  # that of statsmodels' summaries
_LATEX = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


@dataclass(frozen=True)
class Section:
    """Rows of a name and cells, under a heading. Its ``header`` is by default the report's."""

    heading: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    sections: Sequence[Section]
    warnings: Sequence[FitWarning] = ()
    notes: Sequence[str] = ()

    @property
    def _messages(self) -> list[str]:
        return list(dict.fromkeys(warning.message for warning in self.warnings))

    @property
    def _remarks(self) -> list[str]:
        return [*(f"Warning: {message}" for message in self._messages), *self.notes]

    def as_text(self) -> str:
        rows = [self.header, *(row for section in self.sections for row in section.rows)]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        widths = [widths[0] - 2, *(max(width, 9) for width in widths[1:])]
        widths[0] += max(_LEAST_WIDTH - sum(widths), 0)
        width, indent = sum(widths), max(len(name) for name, _ in self.facts) + 3

        def line(row: Sequence[str]) -> str:
            cells = (cell.rjust(size) for cell, size in zip(row[1:], widths[1:], strict=True))
            return (row[0].ljust(widths[0]) + "".join(cells)).rstrip()

        def wrap(text: str, lead: str = "") -> str:
            return textwrap.fill(
                text,
                width,
                initial_indent=lead,
                subsequent_indent=" " * len(lead),
                break_long_words=False,
                break_on_hyphens=False,
            )

        lines = [self.title, "=" * width]
        lines += [wrap(value, f"{name}:".ljust(indent)) for name, value in self.facts]
        for section in self.sections:
            lines += ["", wrap(section.heading), "-" * width, line(section.header or self.header)]
            lines += map(line, section.rows)
        lines += ["=" * width, *(wrap(message, "Warning: ") for message in self._messages)]
        return "\n".join([*lines, *self.notes])

    def as_html(self) -> str:
        def cell(tag: str, text: str, align: str = "left", span: int = 1) -> str:
            return f'<{tag} colspan="{span}" style="text-align:{align}">{html.escape(text)}</{tag}>'

        def line(row: Sequence[str], tag: str) -> str:
            return cell("th", row[0]) + "".join(cell(tag, text, "right") for text in row[1:])

        count = len(self.header)
        rows = [cell("th", name) + cell("td", value, span=count - 1) for name, value in self.facts]
        for section in self.sections:
            rows += [
                cell("th", section.heading, span=count),
                line(section.header or self.header, "th"),
            ]
            rows += [line(row, "td") for row in section.rows]
        rows += [cell("td", remark, span=count) for remark in self._remarks]
        body = "\n".join(f"<tr>{row}</tr>" for row in rows)
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f'<table class="simpletable">\n{caption}\n{body}\n</table>'

    def as_latex(self) -> str:
        count = len(self.header)

        def line(row: Sequence[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in row) + r" \\"

        def across(text: str, style: str = "") -> str:
            paragraph = rf"{{p{{0.9\linewidth}}}}{{{style}{text.translate(_LATEX)}}}"
            return rf"\multicolumn{{{count}}}{paragraph} \\"

        lines = [rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}", r"\hline"]
        lines += [across(self.title, r"\bfseries "), *(across(f"{k}: {v}") for k, v in self.facts)]
        for section in self.sections:
            lines += [
                r"\hline",
                across(section.heading, r"\itshape "),
                line(section.header or self.header),
            ]
            lines += map(line, section.rows)
        lines += [r"\hline", *map(across, self._remarks)]
        return "\n".join([*lines, r"\end{tabular}"])

    def as_csv(self) -> str:
        rows = [row for one in self.sections for row in [one.header, *one.rows] if row]
        file = io.StringIO()
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(map(_inert, row) for row in [[self.title], *self.facts, self.header])
        writer.writerows([_inert(name), *cells] for name, *cells in rows)
        writer.writerows([_inert(remark)] for remark in self._remarks)
        return file.getvalue()


def _inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    text = text.replace("\r", " ")
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def number(value: float) -> str:
    """Format an estimate so that it never looks like zero when it is not."""
    if not math.isfinite(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"


class _Rendered:
    """Renders a `Report`, in which names are escaped, in place of statsmodels' own layout."""

    report: Report

    def _with_additions(self) -> Report:
        """Return the report with whatever statsmodels' ``add_`` methods have added."""
        raise NotImplementedError

    def as_text(self) -> str:
        return self._with_additions().as_text()

    def as_html(self) -> str:
        return self._with_additions().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._with_additions().as_latex() + (f"\n\\label{{{label}}}" if label else "")

    def as_csv(self) -> str:
        return self._with_additions().as_csv()

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Rendered, summary.Summary):
    """A statsmodels summary. ``tables`` holds the facts, and then all the estimates."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.report = report
        rows = [row for one in report.sections if not one.header for row in one.rows]
        self.tables = [
            SimpleTable([list(fact) for fact in report.facts], title=report.title),
            SimpleTable([row[1:] for row in rows], report.header[1:], [row[0] for row in rows]),
            *(SimpleTable(one.rows, one.header) for one in report.sections if one.header),
        ]
        self._own_tables = len(self.tables)

    def _with_additions(self) -> Report:
        added = [*map(str, self.tables[self._own_tables :]), self.extra_txt or ""]
        return replace(self.report, notes="\n".join(filter(None, added)).splitlines())


class Summary2(_Rendered, summary2.Summary):
    """The same report, whose ``tables`` are data frames."""

    def __init__(self, report: Report, estimates: pd.DataFrame) -> None:
        super().__init__()
        self.report, self.title = report, report.title
        self.add_df(pd.DataFrame(report.facts), index=False, header=False)
        self.add_df(estimates)

    def _with_additions(self) -> Report:
        tables = (
            table.to_string(index=shown["index"], header=shown["header"])
            for table, shown in zip(self.tables[2:], self.settings[2:], strict=False)
        )
        notes = "\n".join([*tables, *self.extra_txt]).splitlines()
        return replace(self.report, title=self.title or self.report.title, notes=notes)
