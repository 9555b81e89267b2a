# Untested: no image has been built from this file. From the top of the source tree:
#   docker build -f deploy/docker/Dockerfile -t twincached .
FROM debian:bookworm-slim AS build
COPY . /source
WORKDIR /source
RUN deploy/install-packages.sh deploy/build-packages.txt \
    && autoreconf -i && ./configure && make -j"$(nproc)"

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        libevent-core-2.1-7 libevent-extra-2.1-7 libsasl2-2 libssl3 libxxhash0 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/twincached /usr/local/bin/
USER nobody
EXPOSE 11211 11212
ENTRYPOINT ["twincached"]
