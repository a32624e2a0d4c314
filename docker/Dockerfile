# docker build -f docker/Dockerfile -t fracfem .
# docker build -f docker/Dockerfile --target official -t fracfem .    on the DOLFINx project's image

FROM dolfinx/dolfinx:v0.11.0 AS official
COPY . /src
RUN sh /src/docker/install.sh /src \
    && install -m 755 /src/docker/smoke.sh /usr/local/bin/fracfem-smoke \
    && install -d -m 1777 /data
# Any user may be given with --user, so the caches live where all can write.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
USER 1000:1000
WORKDIR /data
CMD ["fracfem", "--help"]

FROM python:3.12-slim-bookworm AS slim
COPY docker/system.sh /src/docker/system.sh
RUN sh /src/docker/system.sh && rm -rf /var/lib/apt/lists/*
COPY . /src
RUN PIP_NO_CACHE_DIR=1 sh /src/docker/install.sh /src /opt/fracfem \
    && install -m 755 /src/docker/smoke.sh /usr/local/bin/fracfem-smoke \
    && useradd --uid 1000 fracfem \
    && install -d -m 1777 /data
ENV PATH=/opt/fracfem/bin:$PATH HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba UCX_TLS=self,sm,tcp
USER 1000:1000
WORKDIR /data
CMD ["fracfem", "--help"]
