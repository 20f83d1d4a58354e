site_name: scalefuse
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/reference_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start: [tutorial.md, choosing.md, examples.md]
  - Fusion: [model.md, fusion.md, validation.md, simulation.md, report.md]
  - Other methods: [targets.md, upscaling.md, eof.md, geostat.md, downscaling.md, toolbox.md, advisor.md]
  - How to: [clusters.md, slurm.md, kubernetes.md, daily-updates.md]
  - Reference: [job-file.md, commands.md, python.md, formats.md, tables.md, stored-formats.md]
  - About: [performance.md, scaling.md, architecture.md, extending.md, limits.md]
