site_name: vrpopt
site_description: Derivative-free optimization of expensive functions
use_directory_urls: false # so that the built pages also open from disk

theme:
  name: material
  font: false # no requests to a font service
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Overview: index.md
  - Getting started:
      - install.md
      - tutorial.md
      - simulator.md
      - calibration.md
      - many-parameters.md
      - editing.md
      - migrating.md
      - pest.md
  - Guides:
      - fitting.md
      - curvature.md
      - posterior.md
      - variables.md
      - choices.md
      - prices.md
      - stopping.md
      - global-search.md
      - fronts.md
      - parallel.md
      - failures.md
      - resuming.md
      - plots.md
      - integrations.md
  - Methods and results:
      - method.md
      - benchmarks.md
      - paper-methods.md
  - Reference:
      - api.md
      - study-file.md
      - checkpoint-format.md
      - architecture.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: google
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
