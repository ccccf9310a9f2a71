"""Read instrument files and sample sheets."""

from fomlearn.io._readers import read_matrices, read_spectra
from fomlearn.io._samples import read_samples
from fomlearn.io._sheets.concentrations import match_concentrations
from fomlearn.io.results import SampleSet, Signals

__all__ = [
    "SampleSet",
    "Signals",
    "match_concentrations",
    "read_matrices",
    "read_samples",
    "read_spectra",
]
