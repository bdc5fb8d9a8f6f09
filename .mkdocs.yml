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
  - tutorial.md
  - wannier-tutorial.md
  - dot-tutorial.md
  - gallery.md
  - models.md
  - response.md
  - transport.md
  - dots.md
  - dynamics.md
  - files.md
  - materials.md
  - cells.md
  - clients.md
  - hierarchy.md
  - accuracy.md
  - troubleshooting.md
  - cluster-tutorial.md
  - clusters.md
  - performance.md
  - paper.md
  - method.md
  - Reference:
      - config.md
      - commands.md
      - api.md
      - format.md
      - limits.md
      - changelog.md
  - architecture.md
