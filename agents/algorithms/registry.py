"""Find an algorithm's class: ours by name, a user's in their file."""

import linecache
import os
import sys
import traceback
from importlib import import_module
from types import ModuleType

from saddlenet.agents.algorithms.base import Algorithm
from saddlenet.broker.errors import InputError, suggest

# In order of preference: the default is the first that takes any problem on the graph.
BUILT_IN = {
    "dual-admm": "dual_admm:DualADMM",
    "ddpg": "dual_proximal:DDPG",
    "cdpg": "dual_proximal:CDPG",
    "asyn-ddpg": "dual_proximal:AsynDDPG",
    "push-sum": "push_sum:PushSum",
    "asy-sonata": "asy_sonata:AsySONATA",
    "interior-point": "interior_point:InteriorPoint",
    "dlpds": "primal_dual:DLPDS",
    "dppds": "primal_dual:DPPDS",
    "dual-subgradient": "baselines.dual_subgradient:DualSubgradient",
    "tracking-admm": "baselines.tracking_admm:TrackingADMM",
    "primal-decomposition": "baselines.primal_decomposition:PrimalDecomposition",
    "gradient-tracking": "baselines.gradient_tracking:GradientTracking",
    "projected-gradient": "baselines.projected_gradient:ProjectedGradient",
    "extra": "baselines.extra:EXTRA",
    "pg-extra": "baselines.extra:PGEXTRA",
    "nids": "baselines.nids:NIDS",
    "push-pull": "baselines.push_pull:PushPull",
    "lead": "baselines.lead:LEAD",
    "consensus": "baselines.consensus:Consensus",
    "gossip": "baselines.gossip:Gossip",
}

SECOND_ORDER = "interior-point"
"""The method for AC grids, large grids and ill-conditioned problems. A grid's central reference uses it too."""
NEEDS_IPOPT_FOR_AC = frozenset({"dual-admm"})
"""The methods whose agents give their own AC problems to Ipopt."""


def built_in(name: str) -> type[Algorithm]:
    if name not in BUILT_IN:
        raise InputError(f"unknown algorithm '{name}'; {suggest(name, BUILT_IN)}")
    module, attribute = BUILT_IN[name].split(":")
    found: type[Algorithm] = getattr(import_module(f"{__package__}.{module}"), attribute)
    return found


def default_name(directed: bool) -> str:
    """The algorithm for a scenario that names none."""
    general = (name for name in BUILT_IN if built_in(name).form != "coupled")
    return next((name for name in general if not directed or built_in(name).graphs == "any"), next(iter(BUILT_IN)))


def from_source(path: str, source: str, name: str) -> type[Algorithm]:
    """Run a user's file, and return its class. Tracebacks show the file's lines even on a host that lacks it."""
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    module = ModuleType("saddlenet_user_algorithm")
    module.__file__ = path
    sys.modules[module.__name__] = module
    if (folder := os.path.dirname(path)) not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{path} could not be loaded:\n{user_traceback(error)}") from None
    found = {key: item for key, item in vars(module).items() if isinstance(item, type) and issubclass(item, Algorithm)}
    found.pop("Algorithm", None)
    if name not in found:
        raise InputError(f"{path} has no subclass of saddlenet.Algorithm called '{name}'; {suggest(name, found)}")
    return found[name]


def user_traceback(error: BaseException) -> str:
    """The traceback from the first frame that is not ours."""
    ours = tuple(
        os.path.dirname(sys.modules[name].__file__ or "") + os.sep for name in ("saddlenet", "saddlenet.agents")
    )
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_code.co_filename.startswith(ours):
        frames = frames.tb_next
    if frames is None and not isinstance(error, SyntaxError):
        frames = error.__traceback__
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
