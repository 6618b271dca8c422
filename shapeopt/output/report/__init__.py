"""One offline HTML page about a run, made from its folder alone."""

from shapeopt.output.report.page import write_report

__all__ = ["write_report"]
