# One image for the scheduler, the workers and the driver. From the top of the source tree:
#
#   docker build -f deploy/kubernetes/Dockerfile -t registry.example.com/dgmm-dask:0.1.0 .
FROM python:3.11-slim

COPY . /usr/src/dgmm-dask
# The compiler is for the likelihood's kernel.
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev \
    && pip install --no-cache-dir "/usr/src/dgmm-dask[s3]" \
    && apt-get purge -y --autoremove gcc libc6-dev && rm -rf /var/lib/apt/lists \
    && useradd --uid 10001 --no-create-home --home-dir /tmp dgmm

# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 10001
WORKDIR /tmp
CMD ["dgmm-dask", "--help"]
