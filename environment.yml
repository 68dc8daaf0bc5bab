# For conda users: conda env create -f environment.yml && conda activate dpme
name: dpme
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[study]
