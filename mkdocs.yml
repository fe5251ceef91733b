site_name: jaxpso
site_description: Particle swarm optimization in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            heading_level: 3
            show_source: false
            docstring_section_style: list
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Jobs: [restarts.md, jax.md, comparing.md, fitting.md, simulators.md]
  - Guide: [searching.md, methods.md, spaces.md, long-runs.md, troubleshooting.md]
  - Benchmarks: [speed.md, quality.md, fit-benchmarks.md]
  - Reference: [api.md, internals.md, contributing.md, changelog.md]
