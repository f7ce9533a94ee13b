# From the project's root: docker build -f cluster/Dockerfile -t gpuqrs:VERSION .
# The CUDA extra brings the CUDA libraries, so the host needs only a driver and the container toolkit.
# For a V100, or a driver that lacks CUDA 13, add --build-arg CUDA_EXTRA=cuda12.
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY gpuqrs /src/gpuqrs
ARG CUDA_EXTRA=cuda13
RUN pip install --no-cache-dir "/src[${CUDA_EXTRA},cluster,formats,s3]" && rm -r /src

# Compiled for any x86-64 processor with AVX2, and not for the one that builds the image.
ENV NUMBA_CACHE_DIR=/var/cache/gpuqrs NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""
COPY cluster/compile.py /tmp/
RUN python /tmp/compile.py && chmod -R a+rwX "$NUMBA_CACHE_DIR"

ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN useradd --create-home --uid 1000 gpuqrs
USER 1000
WORKDIR /home/gpuqrs
CMD ["gpuqrs", "doctor"]
