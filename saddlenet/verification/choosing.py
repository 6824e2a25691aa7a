"""Chooses the verifier of a run whose agents send samples. A federation brings its own."""

from saddlenet.planning.spec import GridOutline, RunSpec
from saddlenet.verification.convex.verifier import ConvexVerifier
from saddlenet.verification.grid_verifier import GridVerifier
from saddlenet.verification.verifier import Verifier


def verifier_for(spec: RunSpec) -> Verifier:
    if isinstance(spec.outline, GridOutline):
        return GridVerifier(spec.outline, spec.tolerance)
    return ConvexVerifier(spec.outline, spec.tolerance)
