"""Read instrument exports, and match concentrations to the samples in them."""

from fomlearn.io._concentrations import match_concentrations
from fomlearn.io._readers import read_matrices, read_spectra

__all__ = ["match_concentrations", "read_matrices", "read_spectra"]
