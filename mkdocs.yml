site_name: popjax
site_description: Particle filtering in JAX for wildlife population models
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  palette: { primary: teal, accent: deep orange }
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Learn:
      - Tutorial: tutorial.md
      - An integrated study: study.md
      - Gallery: gallery.md
      - Coming from JAGS or NIMBLE: from-bugs.md
      - Coming from pomp: from-pomp.md
      - From R: r.md
      - When a fit does not converge: convergence.md
      - Glossary: glossary.md
  - Write a model:
      - Model files: model-files.md
      - Tables: tables.md
      - Shorter steps: time.md
      - Field data: field-data.md
      - Many sites: sites.md
      - Recipes in Python: features.md
  - Run it:
      - Command line: commands.md
      - Methods: methods.md
      - Forecasts and checks: decisions.md
      - Devices and interruption: devices.md
      - Benchmarks: benchmarks.md
  - Build on it:
      - Python: python.md
      - API reference: api.md
      - Extending: extending.md
      - Architecture: architecture.md

markdown_extensions:
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: { warn_missing_types: false }
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
