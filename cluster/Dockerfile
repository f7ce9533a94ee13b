# From the project's root: docker build -f cluster/Dockerfile -t gpuqrs .
# CuPy's ctk extra brings the CUDA 13 libraries, so the host needs only a driver and the container toolkit.
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY gpuqrs /src/gpuqrs
RUN pip install --no-cache-dir "/src[cuda13,cluster]" "cupy-cuda13x[ctk]" "dask-cuda[cu13]>=26.10" && rm -r /src

ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN useradd --create-home --uid 1000 gpuqrs
USER 1000
WORKDIR /home/gpuqrs
CMD ["gpuqrs", "doctor"]
