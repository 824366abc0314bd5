# One image for the scheduler, the workers and the client. From the repository's root:
#   docker build -f deploy/Dockerfile -t dhboot .
# BASE can be any image with Python 3.11 or later and its venv module.
ARG BASE=python:3.12-slim

FROM ${BASE} AS base
# The kernels are compiled into the image for this class of processor, so the nodes need not match
# the builder. The default needs AVX2. On Arm, pass --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES=""

FROM base AS build
COPY pyproject.toml README.md /source/
COPY dhboot /source/dhboot
RUN python3 -m venv /opt/dhboot && /opt/dhboot/bin/pip install --no-cache-dir "/source[s3]"
RUN /opt/dhboot/bin/dhboot compile

FROM base
COPY --from=build /opt/dhboot /opt/dhboot
# Everything written at run time goes under /tmp, so the root can be read-only. That includes
# a kernel for a type of array that is too rare to be in the image.
ENV PATH=/opt/dhboot/bin:/usr/local/bin:/usr/bin:/bin \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 10001:10001
WORKDIR /tmp
CMD ["dhboot", "--help"]
