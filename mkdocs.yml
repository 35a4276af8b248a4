site_name: fbmco
use_directory_urls: false  # so that the site works from a folder, with no server
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
theme:
  name: mkdocs
  highlightjs: false  # it would load from the web; Pygments colours the code when the site is built
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - coming-from.md
  - Tutorials: []  # filled by the hooks
  - Studies:
      - spaces.md
      - loop.md
      - goals.md
      - calibration.md
      - early-stopping.md
      - cost.md
      - knowledge.md
      - storage.md
      - parallel.md
      - plots.md
  - Front ends:
      - command-line.md
      - tables.md
      - front-ends.md
  - Methods:
      - strategies.md
      - default.md
      - bayesian.md
      - mco.md
      - collectives.md
      - expectations.md
  - Figures:
      - benchmarks.md
      - measured/default.md
      - measured/goals.md
      - measured/early-stopping.md
      - measured/cost.md
      - measured/knowledge.md
      - measured/bayesian.md
      - measured/mco.md
      - measured/collectives.md
      - measured/expectations.md
      - measured/studies.md
  - Reference:  # the hooks add a page for each public module
      - api.md
      - architecture.md
