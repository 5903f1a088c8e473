# A stack from conda-forge, for clusters and for machines without the DOLFINx wheel.
# docs/install.md has the commands.
name: puq_hpc
channels: [conda-forge]
dependencies:
  - python >=3.12
  - fenics-dolfinx >=0.9,<0.12
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py >=3.1
  - c-compiler
  - h5py >=3.10
  - jinja2 >=3.1
  - matplotlib-base >=3.8
  - meshio >=5.3.5
  - mpmath >=1.3
  - numpy >=2
  - pip
  - pyfftw >=0.15
  - rich >=13
  - scipy >=1.13
  - threadpoolctl >=3.1
