"""Writes the report of a saved run or comparison."""

from collections.abc import Sequence
from pathlib import Path

from saddlenet.broker.errors import InputError, suggest
from saddlenet.report.canvas import FORMATS, paper_style
from saddlenet.report.run_report import run_page
from saddlenet.results.run_folder import check_writable
from saddlenet.studies.comparison.report import comparison_page
from saddlenet.studies.comparison.study import COMPARISON_FILE


def check_formats(formats: Sequence[str]) -> None:
    """Raise InputError if one of the figure formats is unknown."""
    for kind in formats:
        if kind not in FORMATS:
            raise InputError(f"unknown figure format '{kind}'; {suggest(kind, FORMATS)}")


def write_report(folder: Path, out: Path, formats: Sequence[str]) -> Path:
    """Write the report of the run or comparison in `folder` to `out`, and return the path of its page."""
    check_formats(formats)
    with paper_style():
        try:
            page = comparison_page(folder) if (folder / COMPARISON_FILE).is_file() else run_page(folder)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{folder}: the saved files are damaged ({error!r}); run it again") from None
        check_writable(out)
        return page.save(out, formats)
