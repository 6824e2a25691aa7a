# One image for the broker and for every agent. See docs/deployment.md.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

ENV PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
ENTRYPOINT ["saddlenet"]

# The dependencies have a layer of their own, which outlasts changes to the code.
# If there is a wheels/ folder beside this file, they come from there and the build needs no network.
# Importing them compiles just the modules that are used.
COPY pyproject.toml wheel[s] /wheels/
RUN python -c "import tomllib; p = tomllib.load(open('/wheels/pyproject.toml', 'rb')); \
print(*p['build-system']['requires'], 'wheel', *p['project']['dependencies'], sep='\n')" > /wheels/needed.txt \
    && if ls /wheels/*.whl > /dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels; fi \
    && python -m pip install --quiet --no-compile --requirement /wheels/needed.txt \
    && python -c "import cvxpy, msgpack, msgspec, networkx, pydantic.main, ruamel.yaml, typer, uvloop, zmq"

COPY . /source
RUN python -m pip install --quiet --no-index --no-deps --no-build-isolation /source

# For checkpoints. A volume that is mounted here takes these permissions, so any user can write to it.
RUN install -d -m 1777 /state

USER 1000:1000
