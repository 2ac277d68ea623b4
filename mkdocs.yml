site_name: torch_sps
site_dir: build/site
use_directory_urls: false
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
