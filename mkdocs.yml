site_name: jaxpso
site_description: Particle swarm optimization in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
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
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Searching: [methods.md, cooperation.md, curves.md, fitting.md, classic.md, spaces.md, constraints.md, pareto.md, pictures.md, long-runs.md]
  - Ways in: [jax.md, optax.md, plain-python.md, simulators.md, scipy.md, migrating.md]
  - Figures: [speed.md, validation.md]
  - extending.md
  - api.md
  - contributing.md
