"""How far rotational ambiguity lets a result move, once a run's interferents are resolved."""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._interferents.resolution import Resolved
from fomlearn._solvers import ambiguity, mcr


def allowed_range(run: Resolved, spectra: Array, slope: Array, rules: tuple[bool, bool]) -> Array:
    """Per analyte, how much lower and how much higher a concentration the constraints allow.

    ``rules`` says whether non-negativity and unimodality hold.
    """
    factors = [factor[0] for factor in run.factors]
    if not factors[0].size:
        return np.zeros((len(slope), 2))
    assert run.profiles is not None
    others = mcr.recognisable(factors)[1]
    elution = factors[0] @ (np.linalg.pinv(others) @ factors[1]).T
    noise = float(np.sqrt(run.residuals.rss[0] / run.residuals.dof[0]))
    dual = np.linalg.pinv(np.column_stack([spectra, others]), rtol=1e-10)
    areas = [
        ambiguity.area_range(
            run.profiles[:, i],
            spectra[:, i],
            [elution, others],
            (noise * float(np.linalg.norm(dual[i])), noise),
            *rules,
        )
        for i in range(len(slope))
    ]
    return np.array(areas) / np.abs(slope[:, None])
