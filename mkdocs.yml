site_name: sigbilinear
site_description: Small, fast bilinear state-space models learnt from input/output data, in PyTorch
use_directory_urls: false  # so that the built pages also open from a disk

theme:
  name: material
  font: false  # nothing is fetched from the web
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Start: index.md
  - The idea: idea.md
  - Tutorials:
      - tutorials/layer.md
      - tutorials/signatory.md
      - tutorials/log.md
      - tutorials/reduced.md
      - tutorials/plate.md
  - Guides:
      - sequences.md
      - paths.md
      - models.md
      - domain.md
      - reduction.md
      - large_systems.md
      - identification.md
      - forecasting.md
      - tables.md
      - training.md
      - deployment.md
      - gpu.md
  - Measurements:
      - results.md
      - performance.md
  - Reference:
      - Overview: reference/index.md
      - reference/modules.md
      - reference/paths.md
      - reference/identification.md
      - reference/reduction.md
      - reference/files.md
      - reference/training.md
      - reference/plants.md
  - For contributors:
      - contributing.md
      - internals/model_files.md
      - internals/gpu_kernels.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Only what a git host shows too.
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks:
  - scripts/mkdocs_hooks.py

watch:
  - sigbilinear

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # the sources are read, and never imported
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
