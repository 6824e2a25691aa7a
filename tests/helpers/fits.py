"""Problems as users bring them: fits to scikit-learn's data sets, intersecting discs, and rates on a network.

Each comes with a solution that was found apart from saddlenet.
"""

import cvxpy as cp
import numpy as np
from sklearn import datasets, linear_model

FITS = (("ridge", "diabetes"), ("lasso", "diabetes"), ("ridge", "cancer"), ("logistic", "cancer"), ("svm", "cancer"))
_COSTS = {
    "ridge": "sum_squares(A @ x - y) + 0.1*sum_squares(x)",
    "lasso": "sum_squares(A @ x - y) + 200*norm1(x)",
    "logistic": "sum(logistic(-y * (A @ x))) + 0.05*sum_squares(x)",
    "svm": "sum(pos(1 - y * (A @ x))) + 0.05*sum_squares(x)",
}
_PRECISE = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def fit(model, name, standardized):
    """Over 10 agents, each with a tenth of the samples and of the penalty. The last entry is the intercept."""
    if name == "diabetes":
        features, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    else:
        features, y = datasets.load_breast_cancer(return_X_y=True)
        y = 2.0 * y - 1
    if standardized:
        features = (features - features.mean(axis=0)) / features.std(axis=0)
    features = np.column_stack([features, np.ones(len(y))])
    agents = {f"site{k}": {"data": {"A": features[k::10], "y": y[k::10]}, "cost": _COSTS[model]} for k in range(10)}
    return {"shared": {"size": features.shape[1]}, "agents": agents}, _solution(model, features, y)


def _solution(model, features, y):
    if model == "ridge":
        return linear_model.Ridge(1.0, fit_intercept=False, solver="svd").fit(features, y).coef_
    if model == "logistic":
        solver = linear_model.LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-13)
        return solver.fit(features, y).coef_[0]
    x = cp.Variable(features.shape[1])
    if model == "lasso":
        cost = (cp.sum_squares(features @ x - y) + 2000 * cp.norm1(x)) / len(y)
    else:
        cost = cp.sum(cp.pos(1 - cp.multiply(y, features @ x))) + 0.5 * cp.sum_squares(x)
    cp.Problem(cp.Minimize(cost)).solve(**_PRECISE)
    return x.value


def discs(seed, count=30):
    """Each agent wants a point of its own, and accepts only those in a disc of its own."""
    rng = np.random.default_rng(seed)
    centres, wishes = rng.normal(0, 2, (count, 2)), rng.normal(3, 2, (count, 2))
    return _within_discs(centres, np.linalg.norm(centres, axis=1) + rng.uniform(0.1, 1, count), wishes)


def corners(seed, count=30):
    """All the discs touch one small circle, so that many nearly bind, and everyone wants a point far outside."""
    centres = np.random.default_rng(seed).normal(size=(count, 2))
    return _within_discs(centres + 5, np.linalg.norm(centres, axis=1) + 0.5, np.zeros((count, 2)))


def _within_discs(centres, radii, wishes):
    agents = {
        f"a{k}": {
            "data": {"c": centres[k], "p": wishes[k]},
            "cost": "sum_squares(x - p)",
            "constraints": [f"norm2(x - c) <= {radii[k]}"],
        }
        for k in range(len(radii))
    }
    x = cp.Variable(2)
    limits = [cp.norm2(x - centre) <= radius for centre, radius in zip(centres, radii, strict=True)]
    cp.Problem(cp.Minimize(cp.sum_squares(x - wishes.mean(axis=0))), limits).solve(**_PRECISE)
    return {"shared": {"size": 2}, "agents": agents}, x.value


def rates(seed, count=50, links=30):
    """Log utilities. Each flow crosses two to five links."""
    rng = np.random.default_rng(seed)
    routes = np.zeros((links, count))
    for flow in range(count):
        routes[[flow % links, *rng.choice(links, rng.integers(1, 5))], flow] = 1.0
    weights, capacities = rng.uniform(0.5, 3, count), rng.uniform(1, 10, links)
    agents = {
        f"flow{k}": {
            "cost": f"-{weights[k]}*log(x)",
            "bounds": [0, None],
            "coupling": {f"link{j}": 1 for j in np.flatnonzero(routes[:, k])},
        }
        for k in range(count)
    }
    x = cp.Variable(count)
    cp.Problem(cp.Maximize(weights @ cp.log(x)), [routes @ x <= capacities]).solve(**_PRECISE)
    return {"coupling": {f"link{j}": {"at_most": c} for j, c in enumerate(capacities)}, "agents": agents}, x.value
