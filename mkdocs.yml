site_name: Bumpless
site_description: Closed-loop process simulation and fault-tolerant plantwide control
strict: true
use_directory_urls: false # so that the built site also works straight from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables, { toc: { permalink: true } }]

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_", "!^model_config$"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_source: false

nav:
  - Bumpless: index.md
  - tutorial.md
  - Simulating:
      - scenarios.md
      - controllers.md
      - faults.md
      - reconfiguration.md
      - results.md
      - studies.md
      - rare-trips.md
      - missions.md
  - Designing:
      - design.md
      - linear-models.md
      - validation.md
      - plans.md
      - reports.md
  - Detecting and learning:
      - detection.md
      - data-sets.md
      - stepping.md
  - Plants:
      - plants/tennessee-eastman.md
      - plants/te-controllers.md
      - plants/bio-ethanol.md
      - plants/columns.md
      - plants/textbook.md
      - plant-files.md
      - own-plant.md
      - papers.md
  - Reference:
      - command-line.md
      - api.md
      - formats.md
      - performance.md
      - architecture.md
      - adding-a-block.md
