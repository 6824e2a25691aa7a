# One image for the broker and for every agent. See docs/deployment.md.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE} AS build
ARG EXTRAS=
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore PIP_QUIET=1 PIP_PYTHON=/opt/saddlenet

# The dependencies have a layer of their own, which outlasts changes to the code.
# If there is a wheels/ folder beside this file, they come from there and the build needs no network.
# Importing them compiles just the modules that are used.
# No container draws a figure, or needs the two largest packages that CVXPY brings along.
COPY pyproject.toml wheel[s] /wheels/
RUN python -m venv --without-pip /opt/saddlenet \
    && python -c "import sys, tomllib; f = tomllib.load(open('/wheels/pyproject.toml', 'rb')); p = f['project']; \
print(*f['build-system']['requires'], 'wheel', *(d for d in p['dependencies'] if not d.startswith('matplotlib')), \
*(d for extra in sys.argv[1:] for d in p['optional-dependencies'][extra]), sep='\n')" $EXTRAS > /wheels/needed.txt \
    && if ls /wheels/*.whl > /dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels; fi \
    && python -m pip install --no-compile --requirement /wheels/needed.txt \
    && python -m pip uninstall --yes scs sparsediffpy \
    && find /opt/saddlenet -path '*/tests/*' -type f -delete \
    && /opt/saddlenet/bin/python -c "import cvxpy, msgpack, msgspec, networkx, pydantic.main, ruamel.yaml, typer, uvloop, zmq"

COPY Dockerfile README.md pyproject.toml setup.py /source/
COPY agents /source/agents
COPY broker /source/broker
COPY scenarios /source/scenarios
COPY saddlenet /source/saddlenet
RUN python -m pip install --no-index --no-deps --no-build-isolation /source

FROM ${BASE_IMAGE}
ENV PYTHONUNBUFFERED=1 PATH=/opt/saddlenet/bin:$PATH
ENTRYPOINT ["saddlenet"]
COPY --from=build /opt/saddlenet /opt/saddlenet

# For checkpoints. A volume that is mounted here takes these permissions, so any user can write to it.
RUN install -d -m 1777 /state

USER 1000:1000
