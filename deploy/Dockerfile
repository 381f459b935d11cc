# From the top of a clone: docker build -f deploy/Dockerfile -t xorcast .
# The base needs glibc (so not Alpine), sh, CPython 3.11 or later, venv and pip.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
COPY . /source
WORKDIR /source
# If there is a folder deploy/wheels, everything comes from there and no network is needed.
RUN if [ -d deploy/wheels ]; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/source/deploy/wheels; fi \
    && python3 -m venv --without-pip /opt/xorcast \
    && python3 -m pip --python /opt/xorcast/bin/python install --quiet --no-cache-dir \
        --only-binary :all: -c constraints.txt '.[nats]' \
    && cp deploy/container.py /opt/xorcast/ \
    && chmod a+r /opt/xorcast/container.py

FROM ${BASE}
COPY --from=build /opt/xorcast /opt/xorcast
# A new volume takes its owner from the folder that it is mounted on.
RUN mkdir -p /data /library /sample && chown 8470:8470 /data /library /sample
ENV PATH=/opt/xorcast/bin:$PATH HOME=/data OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
USER 8470:8470
WORKDIR /data
EXPOSE 8470 8480
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s \
    CMD ["python", "-IS", "/opt/xorcast/container.py", "health"]
ENTRYPOINT ["python", "-I", "/opt/xorcast/container.py"]
CMD ["--help"]
