"""The thresholds that count and flag interferents, each with its basis.

A residual's *peak* is the energy of its largest rank-one term. `tests/test_thresholds.py` has the
cases that need each flag, and `benchmarks/interferents.py` the measured ones.
"""

#: The most interferents that ``"auto"`` tries. No measured sample here has needed more than four.
MOST_INTERFERENTS = 6
#: Energies below this share of a signal's are the rounding error of single precision, squared.
ROUNDING = 1e-13
#: The largest singular value of white noise is the sum of the roots of the sizes, and exceeds
#: that by this much about once in a thousand arrays (the Tracy-Widom tail for a 20 x 20 matrix).
WHITE_EDGE = 1.2
#: The same for the norm of one vector, whose standard deviation is 0.71: a quantile of 3.1.
VECTOR_EDGE = 2.2
#: Standard errors by which a variance must exceed the standards' to count as larger.
SURE = 5.0
#: A smaller rise in variance than this changes an interval by under 12%, and is ignored.
NOISIER = 1.25
#: A test sample's peak may exceed what the standards show by this factor. The measured sets of
#: `benchmarks/interferents.py` set it.
PEAK_MARGIN = 1.5
#: One more factor must cut the error bound by this factor. The same benchmark sets it.
PARSIMONY = 1.25
#: A component stands out if it is twice the size of the next, so four times in energy; under
#: coloured noise it must be five times the size.
GAP, WIDE_GAP = 4.0, 25.0
#: A sample is unresolved if its residual's peak or noise is five times the standards' in size.
UNRESOLVED_PEAK, UNRESOLVED_VARIANCE = 25.0, 25.0
#: It is also unresolved if interferents divide its sensitivity by more than the first number, or
#: by the second if the residual is not white. A misfit of 3% then equals the net signal.
LOST_SENSITIVITY = (200.0, 30.0)
