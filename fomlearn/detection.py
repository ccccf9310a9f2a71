"""The statistics of detection, and the limits that auditors ask for by name."""

from fomlearn._figures.limits import characteristic_curve, noncentrality, satterthwaite
from fomlearn._figures.zero_component import zero_component_test
from fomlearn._named_limits import (
    clayton_limit,
    confidence_band_limit,
    currie_limit,
    hubaux_vos_limit,
    limits_table,
    lorber_limit,
    null_signal_limit,
)

__all__ = [
    "characteristic_curve",
    "clayton_limit",
    "confidence_band_limit",
    "currie_limit",
    "hubaux_vos_limit",
    "limits_table",
    "lorber_limit",
    "noncentrality",
    "null_signal_limit",
    "satterthwaite",
    "zero_component_test",
]
