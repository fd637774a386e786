# The database of the tests with two replicas. They start and stop it themselves.
ARG BASE=debian:bookworm-slim
FROM ${BASE}
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends postgresql \
 && rm -rf /var/lib/apt/lists/* \
 && ln -s /usr/lib/postgresql/*/bin /opt/postgresql
ENV PATH=/opt/postgresql:/usr/bin:/bin PGDATA=/tmp/data PGUSER=lotkeeper PGHOST=/tmp
USER postgres
CMD ["sleep", "infinity"]
