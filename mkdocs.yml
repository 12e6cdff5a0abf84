# The manual's site. In this folder: pip install ".[docs]" && zensical build --strict
site_name: jaxlrn
site_description: Low-rank inducing norms in JAX

nav:
  - Overview: index.md
  - Tasks:
      - Fill in a matrix: completion.md
      - Get the best rank-r matrix: approximation.md
      - Fit a signal: signals.md
      - Minimise a loss: minimize.md
      - Choose the best subset: subsets.md
      - Regularise a model: training.md
      - Sweep and differentiate: derivatives.md
      - Use accelerators and several devices: devices.md
  - Look-up:
      - Choosing: choosing.md
      - Examples: examples.md
      - Reference: reference.md
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - Migrating: migrating.md
      - Method: method.md
      - Contributing: contributing.md

theme:
  font: false # the theme's own fonts come from the network
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

extra_css:
  - manual.css

extra:
  # Zensical imports a Markdown extension by name, so tools/ must be on Python's path.
  import_path: !!python/object/apply:site.addsitedir [tools]

markdown_extensions:
  - manual_markdown
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/manual_docstrings.py]
            docstring_section_style: list
            heading_level: 3
            line_length: 80
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
