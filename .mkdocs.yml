site_name: heom-mpi
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - site.css
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/mathml.py
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - install.md
  - gallery.md
  - A lattice model:
      - tutorial.md
      - models.md
      - transport.md
      - response.md
  - A material:
      - wannier-tutorial.md
      - materials.md
      - cells.md
      - clients.md
  - A dot or an impurity:
      - dot-tutorial.md
      - dots.md
      - dynamics.md
      - files.md
      - hierarchy.md
  - A cluster:
      - cluster-tutorial.md
      - clusters.md
      - performance.md
  - How far to trust it:
      - accuracy.md
      - troubleshooting.md
      - method.md
      - paper.md
  - Reference:
      - config.md
      - commands.md
      - api.md
      - format.md
      - limits.md
      - changelog.md
      - architecture.md
