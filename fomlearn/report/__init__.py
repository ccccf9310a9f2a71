"""A validation report in one HTML file. It needs the ``plot`` and ``io`` extras."""

from fomlearn.report._write import write_report

__all__ = ["write_report"]
