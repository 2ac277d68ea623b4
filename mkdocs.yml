site_name: torch_sps
site_dir: build/site
use_directory_urls: false
nav:
  - Choosing: choosing.md
  - regularizers.md
  - operators.md
  - Guides:
      - guides/networks.md
      - guides/sparse-networks.md
      - guides/games.md
      - guides/limits.md
      - guides/convex.md
      - guides/recipes.md
      - guides/fitting.md
      - guides/newton.md
      - guides/drslr.md
  - endings.md
  - integrations.md
  - troubleshooting.md
  - Methods:
      - methods/proxadamw.md
      - methods/budgets.md
      - methods/sps.md
      - methods/lagrangian.md
      - methods/newton.md
      - methods/multipliers.md
      - methods/gauss-newton.md
      - methods/sparse.md
      - methods/check.md
      - methods/drslr.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/pruning.md
      - benchmarks/networks.md
      - benchmarks/games.md
      - benchmarks/steps.md
      - benchmarks/convex.md
      - benchmarks/endings.md
      - benchmarks/fitting.md
      - benchmarks/newton.md
      - benchmarks/drslr.md
      - benchmarks/paper.md
  - Reference:
      - reference/optimizers.md
      - reference/prox.md
      - reference/tools.md
      - reference/problems.md
      - reference/baselines.md
  - building.md
  - architecture.md
theme:
  name: material
  font: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      # As on GitHub, so that one anchor serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
            filters: ["!^_"]
