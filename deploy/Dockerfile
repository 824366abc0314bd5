# One image for the scheduler, the workers and the client. From the repository's root:
#   docker build -f deploy/Dockerfile -t dhboot .
# BASE can be any image with Python 3.11 or later and its venv module.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
COPY pyproject.toml README.md /source/
COPY dhboot /source/dhboot
RUN python3 -m venv /opt/dhboot && /opt/dhboot/bin/pip install --no-cache-dir "/source[s3]"

FROM ${BASE}
COPY --from=build /opt/dhboot /opt/dhboot
# Everything written at run time goes under /tmp, so the root can be read-only. Kernels are
# compiled there on first use, for the processor that the container lands on.
ENV PATH=/opt/dhboot/bin:/usr/local/bin:/usr/bin:/bin \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 10001:10001
WORKDIR /tmp
CMD ["dhboot", "--help"]
