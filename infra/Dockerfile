# One image for Airflow, Spark's workers and training pods, so that all run the same Python and libraries.
#   docker build -f infra/Dockerfile -t bustr .
#   docker build -f infra/Dockerfile -t bustr:cuda --build-arg EXTRAS=cuda .
FROM python:3.11-slim-bookworm

RUN apt-get update \
    && apt-get install --yes --no-install-recommends default-jre-headless libgomp1 procps tini \
    && rm -rf /var/lib/apt/lists/*

ARG EXTRAS=airflow,postgres,lightgbm
RUN --mount=type=bind,target=/src \
    pip install --no-cache-dir --constraint /src/constraints.txt "/src[${EXTRAS}]" \
    && ln -s "$(bustr airflow dags)" /opt/dags

RUN useradd --create-home --uid 1000 bustr && install --directory --owner bustr /data/home
USER 1000
WORKDIR /data/home

# Delta's JARs, so that a container needs no network to start Spark.
RUN python -m jobs.jars

ENV BUSTR_CONFIG=/data/city/bustr.toml BUSTR_HOME=/data/home
ENTRYPOINT ["tini", "--"]
CMD ["bustr", "--help"]
