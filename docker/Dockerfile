# Build from the project's root:  docker build -f docker/Dockerfile -t shapeopt .
# A base that has a suitable Firedrake is used as it is, and nothing is compiled:
#   --build-arg BASE=firedrakeproject/firedrake:latest
ARG BASE=debian:12-slim
FROM ${BASE}

USER root
ENV SHAPEOPT_CACHE=/opt/shapeopt-stack OMP_NUM_THREADS=1

# The stack has a layer of its own, so that a change to the code does not rebuild it.
COPY stack /opt/shapeopt/stack
RUN if ! command -v python3 >/dev/null || [ ! -f /usr/lib/x86_64-linux-gnu/libGLU.so.1 ]; then \
        apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
            libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1; \
    fi \
    && python=$(PIP_NO_CACHE_DIR=1 /opt/shapeopt/stack/environment.sh) \
    && echo "$python" > /opt/shapeopt/python \
    && rm -rf /var/lib/apt/lists/* /root/.cache /tmp/*

COPY run pyproject.toml README.md /opt/shapeopt/
COPY shapeopt /opt/shapeopt/shapeopt
COPY cases /opt/shapeopt/cases
COPY meshes /opt/shapeopt/meshes
COPY docker/entrypoint /usr/local/bin/entrypoint

# The home folder is open to all, so that `--user "$(id -u):$(id -g)"` works too.
RUN (getent passwd 1000 >/dev/null || useradd --uid 1000 --no-create-home --home-dir /home/shapeopt shapeopt) \
    && install -d -m 1777 /home/shapeopt /work \
    && chmod -R a+rX /opt/shapeopt
USER 1000
ENV HOME=/home/shapeopt XDG_CACHE_HOME=/home/shapeopt/.cache
WORKDIR /work
VOLUME /work
ENTRYPOINT ["entrypoint"]
CMD ["shapeopt", "cases"]
