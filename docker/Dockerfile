# From the repository's root: docker build -f docker/Dockerfile -t steadycast .
# With --build-arg INSTALL=slim, it lacks what only `replay` and plots need.
FROM python:3.13-slim AS build
ARG INSTALL=full
ENV PIP_NO_CACHE_DIR=1
WORKDIR /src
COPY pyproject.toml README.md ./
COPY deploy/install_slim.py deploy/
COPY proxy proxy
RUN python deploy/install_slim.py /opt/steadycast \
    && if [ "$INSTALL" != slim ]; then python -m pip --python /opt/steadycast/bin/python install .; fi \
    && find /opt/steadycast -type d -name tests -prune -exec rm -r {} +

# ffmpeg comes inside the imageio-ffmpeg wheel, so no system package is needed.
FROM python:3.13-slim
COPY --from=build /opt/steadycast /opt/steadycast
RUN useradd --uid 10001 --no-create-home --home-dir /var/cache/steadycast steadycast \
    && install -d -o steadycast /var/cache/steadycast
USER 10001
# The admin port is open inside the container only: publish it on 127.0.0.1, or set STEADYCAST_ADMIN_TOKEN.
ENV PATH=/opt/steadycast/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    XDG_CACHE_HOME=/var/cache \
    STEADYCAST_LISTEN=0.0.0.0:8080 \
    STEADYCAST_ADMIN=0.0.0.0:9464
EXPOSE 8080 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
    CMD ["python", "-c", "import http.client, os, sys; admin = http.client.HTTPConnection('127.0.0.1', int(os.environ['STEADYCAST_ADMIN'].rpartition(':')[2]), timeout=4); admin.request('GET', '/healthz'); sys.exit(admin.getresponse().status != 200)"]
ENTRYPOINT ["steadycast"]
CMD ["serve"]
