site_name: dhboot
site_dir: build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: hooks.py
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
nav:
  - index.md
  - Tasks: [experiments.md, panels.md, scans.md, wide.md, any-statistic.md, clusters.md]
  - Topics: [which-scheme.md, data.md, coming-from.md]
  - Reference: [api.md, command-line.md, formats.md]
  - Evidence: [studies.md, speed.md]
  - Contributing: [extending.md, architecture.md]
