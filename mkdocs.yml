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
  - Jobs: [minima.md, cooperation.md, curves.md, fitting.md, simulators.md, jax.md, recipes.md, pareto.md]
  - Guide: [searching.md, methods.md, spaces.md, constraints.md, plain-python.md, long-runs.md, pictures.md, classic.md]
  - Help: [troubleshooting.md, glossary.md]
  - Other libraries: [optax.md, scipy.md, migrating.md]
  - Benchmarks: [speed.md, quality.md, fit-benchmarks.md, simulator-benchmarks.md, validation.md]
  - Reference: [api.md, extending.md, contributing.md, changelog.md]
