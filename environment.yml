# Everything in one conda environment. From this folder: `conda env create --file environment.yml`.
name: pbicgsafe
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - h5py>=3.11
  - jinja2>=3.1
  - jsonschema>=4.18
  - llvmlite>=0.44,<0.51
  - matplotlib-base>=3.9
  - numba>=0.61,<0.69
  - numpy>=2.0
  - packaging>=24
  - pandas>=2.3.3
  - pillow>=10
  - plotly>=6.0
  - psutil>=6.0
  - pyamg>=5.3
  - pyyaml>=6.0.3
  - requests>=2.32.2
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - urllib3>=2.0.2
  - libblas=*=*openblas
  - mpich
  - mpi4py>=4.1
  - petsc=*=real*
  - petsc4py>=3.21.3
  - pip
  - pip:
      - scikit-fem>=10
      - snakemake>=9.27,<10
      - snakemake-executor-plugin-slurm>=2.8,<3
      - ssgetpy>=1.0rc2
      - --editable .
