# From the top of the source tree: docker build -f deploy/docker/Dockerfile -t twincached .
ARG BASE=debian:bookworm-slim

FROM $BASE AS build
COPY deploy/install-packages.sh deploy/build-packages.txt /source/deploy/
WORKDIR /source
RUN deploy/install-packages.sh deploy/build-packages.txt
COPY . /source
ARG CFLAGS="-O2 -fstack-protector-strong -D_FORTIFY_SOURCE=2"
RUN autoreconf -i && ./configure --disable-dependency-tracking && make -j"$(nproc)"

FROM $BASE
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        libevent-core-2.1-7 libevent-extra-2.1-7 libsasl2-2 libssl3 libxxhash0 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/twincached /usr/local/bin/
COPY deploy/docker/twincached-ready /usr/local/bin/
# By number, so that Kubernetes can tell that it is not root.
USER 65534:65534
EXPOSE 9150 11211 11212
# A node is not ready during its full copy, which takes as long as the cache is large.
HEALTHCHECK --interval=5s --timeout=3s --start-period=10m CMD ["twincached-ready"]
ENTRYPOINT ["twincached", "--metrics-listen", ":9150", "-o", "no_slabs_mem_requested"]
