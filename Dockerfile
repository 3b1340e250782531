ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

# Kernels compiled for a generic processor stay valid on whichever machine the image runs on.
ENV NUMBA_CACHE_DIR=/var/cache/adhocsim NUMBA_CPU_NAME=generic OMP_NUM_THREADS=1 PYTHONUNBUFFERED=1

# Such as [mesh].
ARG EXTRAS=""
COPY . /source
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source${EXTRAS}" && rm -r /source \
    && useradd --create-home --uid 10001 adhocsim \
    && install -d -o adhocsim /data /var/cache/adhocsim

USER adhocsim
WORKDIR /home/adhocsim
RUN adhocsim run incident --out /tmp/warm --set engine=mixed --set real_world.engine=micro \
    --set duration=900 --set horizon=120 && rm -r /tmp/warm

EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=5s --start-period=20s \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/healthz')"]
ENTRYPOINT ["adhocsim"]
CMD ["serve", "--host", "0.0.0.0", "--data", "/data"]
