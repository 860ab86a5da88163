site_name: jaxtraj
site_description: Constrained global optimization in JAX, by thousands of search trajectories at once

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Use:
      - index.md
      - problems.md
      - statuses.md
      - running.md
      - choosing.md
      - functions.md
      - nonsmooth.md
      - sparse.md
      - transforms.md
      - proofs.md
      - fronts.md
      - equations.md
      - gpu.md
      - devices.md
      - plots.md
  - Other ways in:
      - scipy.md
      - command-line.md
      - model-files.md
  - Methods:
      - auto.md
      - rugged.md
      - interior-flow.md
      - papers.md
      - lagrangian.md
      - novel.md
      - trajectories.md
      - optimizers.md
      - descent-methods.md
  - Notebooks:
      - examples/design.ipynb
      - examples/ode.ipynb
      - examples/routes.ipynb
      - examples/multistart.ipynb
      - examples/network.ipynb
      - examples/flows.ipynb
  - Reference:
      - api.md
      - limits.md
      - catalogue.md
      - performance.md
      - models.md
      - experiments.md
      - architecture.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true

extra_javascript:
  - mathjax.js
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"] # As they were saved: the tests run them.
      include_source: true
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
