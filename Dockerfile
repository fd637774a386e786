# Any image with Python 3.11 or later, and its venv module, will do.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
ARG PIP_OPTIONS=""
COPY requirements/ /source/requirements/
RUN python3 -m venv /tools \
 && /tools/bin/pip install --no-cache-dir ${PIP_OPTIONS} -r /source/requirements/build.txt \
 && python3 -m venv --without-pip /opt/lotkeeper \
 && /tools/bin/pip --python /opt/lotkeeper/bin/python install --no-cache-dir ${PIP_OPTIONS} -r /source/requirements/runtime.txt
COPY pyproject.toml README.md LICENSE /source/
COPY operator/ /source/operator/
RUN /tools/bin/pip wheel --no-deps --no-build-isolation --wheel-dir /wheel /source \
 && /tools/bin/pip --python /opt/lotkeeper/bin/python install --no-index --no-deps /wheel/*.whl

FROM ${BASE}
COPY --from=build /opt/lotkeeper /opt/lotkeeper
ENV PATH=/opt/lotkeeper/bin:/usr/local/bin:/usr/bin:/bin LANG=C.UTF-8
USER 65532:65532
ENTRYPOINT ["lotkeeper"]
CMD ["operator"]
