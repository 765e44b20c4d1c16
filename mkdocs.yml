site_name: sparsecode
theme:
  name: material
  font: false
hooks: [docs/hooks.py, docs/docstrings.py]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Start:
      - index.md
      - tutorial.md
      - gallery.md
      - glossary.md
  - Restoring data:
      - restoration.md
      - noise.md
      - recordings.md
      - inpainting.md
      - inverse-problems.md
      - total-variation.md
      - file-formats.md
      - large-data.md
  - Sparse coding:
      - dictionaries.md
      - features.md
      - patterns.md
      - models.md
      - compressed-sensing.md
      - choosing-a-method.md
      - penalties.md
      - own-models.md
      - own-problems.md
  - Reference:
      - api.md
      - performance.md
      - migrating.md
      - upgrading.md
      - papers.md
      - bibliography.md
  - Changing the code:
      - architecture.md
      - adding-a-function.md
      - adding-an-operator.md
      - adding-a-method.md
      - adding-a-job.md
markdown_extensions:
  - md_in_html
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
