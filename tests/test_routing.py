"""``groups``, weights and other arguments reach the parts that need them, under any name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import AdaBoostRegressor, BaggingRegressor, VotingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LassoCV, LinearRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fomlearn
from fomlearn import CalibratorCV, PLSRegressor, datasets

DATA = datasets.make_spectra(30, 4, random_state=0)
X, TEST, Y = DATA.X_cal[:, ::10], DATA.X_test[:, ::10], DATA.y_cal
GROUPS, WEIGHTS = np.arange(30) // 2, np.linspace(1, 3, 30)
either_way = pytest.mark.parametrize("routing", [False, True])


@either_way
@pytest.mark.parametrize(
    ("inner", "takes_groups"),
    [
        (RidgeCV([1e-4, 1e-3]), False),
        (AdaBoostRegressor(Ridge(1e-4), n_estimators=2, random_state=0), False),
        (RidgeCV([1e-4, 1e-3], cv=GroupKFold(3)), True),
        (LassoCV(cv=GroupKFold(3), alphas=[1e-4, 1e-3], tol=0.01), True),
        (BaggingRegressor(PLSRegressor(3), 2, random_state=0), True),
        (VotingRegressor([("pls", PLSRegressor(3)), ("ridge", Ridge(1e-4))]), True),
    ],
)
@pytest.mark.filterwarnings("ignore:.*errors that fall")
def test_groups_reach_the_parts_that_ask_for_them(inner, takes_groups, routing):
    with config_context(enable_metadata_routing=routing):
        model = CalibratorCV(inner, cv=3).fit(X, Y, groups=GROUPS)
    with config_context(enable_metadata_routing=takes_groups):
        peer = clone(inner).fit(X, Y, **({"groups": GROUPS} if takes_groups else {}))
    assert_allclose(model.predict(TEST), peer.predict(TEST))


@either_way
@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("member", [LinearRegression(), fomlearn.ILSRegressor()])
@pytest.mark.parametrize(
    "around",
    [
        lambda member: VotingRegressor([("one", member), ("other", LinearRegression())]),
        lambda member: TransformedTargetRegressor(
            member, transformer=StandardScaler(with_mean=False)
        ),
        lambda member: make_pipeline(StandardScaler(), member),
        lambda member: GridSearchCV(make_pipeline(StandardScaler(), member), {}, cv=3),
    ],
    ids=["vote", "transformed target", "pipeline", "search"],
)
def test_weights_reach_the_regressors(around, member, groups, routing):
    with config_context(enable_metadata_routing=routing):
        model = CalibratorCV(around(member), cv=3).fit(X, Y, groups, WEIGHTS)
    expected = LinearRegression().fit(X, Y, sample_weight=WEIGHTS).predict(TEST)
    assert_allclose(model.predict(TEST), expected)


def test_further_arguments_are_routed_and_split_with_the_folds():
    with config_context(enable_metadata_routing=True):
        ridge = Ridge(1e-3).set_fit_request(sample_weight="importance")
        model = fomlearn.make_pipeline(CalibratorCV(ridge, cv=3)).fit(X, Y, importance=WEIGHTS)
        with pytest.raises(TypeError, match="unexpected argument"):
            CalibratorCV(ridge).fit(X, Y, unknown=WEIGHTS)
    plain = CalibratorCV(Ridge(1e-3), cv=3).fit(X, Y, sample_weight=WEIGHTS)
    assert_allclose(model[-1].standards_.held_out, plain.standards_.held_out)


@pytest.mark.parametrize("method", ["fit", "fit_transform"])
@pytest.mark.parametrize("name", ["groups", "solution"])
def test_our_pipeline_has_the_same_errors_however_it_is_fitted(name, method):
    rows = np.repeat(np.arange(30), 3)
    readings = np.random.default_rng(0).normal(DATA.X_cal[rows], 1e-4)
    plain = fomlearn.make_pipeline(SelectKBest(f_regression, k=20), PLSRegressor())
    routed = clone(plain)
    plain.fit(readings, Y[rows], plsregressor__groups=rows)
    with config_context(enable_metadata_routing=True):
        routed[-1].set_fit_request(groups=True if name == "groups" else name)
        getattr(routed, method)(readings, Y[rows], **{name: rows})
    assert_allclose(routed.lod_interval_, plain.lod_interval_)
    assert routed[-1].error_dof_ < 30
