site_name: fbmco
site_description: Bayesian optimisation of expensive black-box functions
exclude_docs: |
  *.py
  /assets/search-worker.js
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false  # the site loads nothing from the web
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
extra_css: [assets/site.css]
plugins:
  - search:
      separator: '[\s\-,:;!?=\[\]()"`/]+|\.(?!\d)|&[lg]t;'
  - offline  # so that the site works from a folder; the hooks replace the script that it would fetch
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets: {base_path: !relative $config_dir, check_paths: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Getting started:
      - Overview: index.md
      - getting-started/install.md
      - getting-started/quickstart.md
      - getting-started/coming-from.md
      - Tutorials: []  # filled by the hooks
  - Guides:
      - Define the problem:
          - guides/spaces.md
          - guides/multi-objective.md
          - guides/noise.md
          - guides/calibration.md
          - guides/uncertainty.md
          - guides/expectations.md
      - Spend less:
          - guides/pruning.md
          - guides/frameworks.md
          - guides/multi-fidelity.md
          - guides/transfer-learning.md
          - guides/candidates.md
      - Run a study:
          - guides/ask-and-tell.md
          - guides/stopping.md
          - guides/storage.md
          - guides/parallel.md
          - guides/distributed.md
          - guides/team.md
          - guides/plots.md
      - Work with other tools:
          - guides/spreadsheets.md
          - guides/command-line.md
          - guides/scikit-learn.md
          - guides/optuna.md
          - guides/extending.md
  - Methods:
      - methods/fit-based-monte-carlo.md
      - methods/strategies.md
      - Algorithms:
          - methods/default.md
          - methods/noise.md
          - methods/bayesian.md
          - methods/mco.md
          - methods/collectives.md
          - methods/goals.md
          - methods/uncertainty.md
          - methods/pruning-and-cost.md
          - methods/warm-start.md
          - methods/stackmc.md
      - Benchmarks:
          - methods/benchmarks.md
          - measured/default.md
          - measured/noise.md
          - measured/goals.md
          - measured/uncertainty.md
          - measured/early-stopping.md
          - measured/cost.md
          - measured/knowledge.md
          - measured/bayesian.md
          - measured/mco.md
          - measured/collectives.md
          - measured/expectations.md
          - measured/studies.md
          - measured/sheets.md
  - Reference:
      - api.md
      - reference/results.md
      - reference/command-line.md  # the hooks add the commands
      - reference/space-file.md
      - reference/tables.md
      - reference/limits.md
      - reference/storage-formats.md
      - changelog.md
      - architecture.md
      - contributing.md
      - Modules: []  # filled by the hooks
