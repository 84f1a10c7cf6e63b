site_name: semidml
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/mathml.py
validation:
  links:
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn
  nav:
    omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            extensions: [docs/defaults.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            # Public in the code, but nothing that a user or a plugin calls.
            filters: ["!^_", "!^(of|of_arm|has_signals|with_known_propensity|inverse|lower)$"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - terms.md
  - Guides:
      - guides/more-rows.md
      - guides/trial.md
      - guides/prespecify.md
      - guides/survival.md
      - guides/external.md
      - guides/margins.md
      - guides/proxies.md
      - guides/judge.md
      - guides/case-cohort.md
      - guides/subsamples.md
      - guides/paper.md
      - guides/outcomes.md
      - guides/doubleml.md
      - guides/beyond-memory.md
      - guides/plugins.md
  - choosing.md
  - Warnings:
      - warnings/overlap.md
      - warnings/bias.md
      - warnings/data.md
      - warnings/convergence.md
      - warnings/plugin.md
      - warnings/codes.md
  - Reference:
      - assumptions.md
      - data.md
      - reports.md
      - compatibility.md
      - method.md
      - evidence.md
      - performance.md
      - references.md
      - architecture.md
      - api.md
