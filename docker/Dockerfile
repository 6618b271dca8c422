# Build from the project's root:  docker build -f docker/Dockerfile -t shapeopt .
# A base that has a suitable Firedrake is used as it is, and nothing is compiled:
#   --build-arg BASE=firedrakeproject/firedrake:latest
ARG BASE=debian:12-slim

# The stack (PETSc, SLEPc, Firedrake) is a stage of its own, so that new code does not rebuild it.
FROM ${BASE} AS stack
USER root
ENV SHAPEOPT_CACHE=/opt/shapeopt/cache
COPY stack /opt/shapeopt/stack
RUN python=$(PIP_NO_CACHE_DIR=1 /opt/shapeopt/stack/environment.sh) \
    && "$python" /opt/shapeopt/stack/layer.py /opt/shapeopt/venv \
    && rm -rf /var/lib/apt/lists/* /root/.cache

FROM stack
# The layer sees the stack's packages, but not its commands.
# A PETSC_DIR, PETSC_ARCH or SLEPC_DIR that leaks in from the host, as under Apptainer, is ignored.
RUN python=$(/opt/shapeopt/stack/environment.sh) \
    && "$python" /opt/shapeopt/stack/own_petsc.py \
    && find "${python%/*}" \( -name gmsh -o -name 'firedrake-*' \) -exec ln -st /opt/shapeopt/venv/bin {} +
# Variables alone select the environment, because `apptainer exec` skips an entrypoint.
# Open MPI's single-copy transfers need a privilege that containers lack.
ENV PATH=/opt/shapeopt/venv/bin:$PATH \
    OMP_NUM_THREADS=1 \
    OMP_THREAD_LIMIT=1 \
    SCOTCH_PTHREAD_NUMBER=1 \
    OMPI_MCA_btl_vader_single_copy_mechanism=none \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
COPY . /tmp/source
# Compiled forms go to the home folder, which is open to all so that any `--user` works.
RUN python -m pip install --no-cache-dir --no-deps /tmp/source \
    && rm -rf /tmp/source \
    && (getent passwd 1000 || useradd --uid 1000 --no-create-home --home-dir /home/shapeopt shapeopt) \
    && install -d -m 1777 /home/shapeopt /work
ENV HOME=/home/shapeopt
USER 1000
WORKDIR /work
ENTRYPOINT []
CMD ["shapeopt", "cases"]
