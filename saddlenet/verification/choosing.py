"""Chooses the verifier of a run whose agents send samples. A federation brings its own."""

from saddlenet.planning.plugins import Hook, hook_of, plugin_of_run
from saddlenet.planning.spec import Outline, RunSpec
from saddlenet.verification.convex.verifier import ConvexVerifier
from saddlenet.verification.verifier import Verifier


def verifier_for(spec: RunSpec) -> Verifier:
    """Return the verifier of the run's plug-in, or else that of convex problems."""
    plugin = plugin_of_run(spec)
    if plugin is not None:
        verifier: Verifier = hook_of(plugin, Hook.VERIFIER)(spec)
        return verifier
    assert isinstance(spec.outline, Outline)
    return ConvexVerifier(spec.outline, spec.tolerance)
