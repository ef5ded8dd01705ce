# Zensical's settings. ./do docs builds the manual into site/, which opens from disk.
site_name: clogsweep
docs_dir: build/docs
use_directory_urls: false
extra_css: [_site/style.css]

nav:
  - Home: index.md
  - Start here:
      - tutorial.md
      - theory.md
      - choosing.md
      - gallery.md
  - Guide:
      - pictures.md
      - xarray.md
      - fitting.md
      - gradients.md
      - formulas.md
      - schedules.md
      - chains.md
      - command-line.md
      - large-sweeps.md
      - errors.md
  - Reference:
      - models.md
      - api.md
      - kernels.md
      - tables.md
      - stores.md
      - performance.md
      - corrections.md
  - For contributors:
      - architecture.md
      - methods.md
      - store-format.md

theme:
  variant: classic
  font: false
  palette: {primary: blue grey}
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/api]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            merge_init_into_class: false
            members_order: source
