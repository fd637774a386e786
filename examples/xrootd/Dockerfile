# XRootD's server, its proxy cache and its client, as Debian packages them.
ARG BASE=debian:bookworm-slim
FROM ${BASE}
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
    xrootd-server xrootd-server-plugins xrootd-client \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 1094 --user-group --no-create-home xcache
# XRootD refuses to run as root, and looks up its user's name.
USER 1094:1094
ENTRYPOINT ["xrootd"]
