site_name: typoclass
site_description: Find the groups of rows in which variables relate differently
# So that the pages open from their files too. Only the search needs a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Home: index.md
  - Guides:
      - Tutorial: guides/tutorial.md
      - guides/choosing.md
      - guides/measurements.md
      - guides/two-sets.md
      - Known classes and counts: guides/classes.md
      - guides/surveys.md
      - guides/regression.md
      - guides/time.md
      - guides/fields.md
      - guides/single-cell.md
      - guides/reading-tables.md
      - guides/large-data.md
      - Judging and reporting: guides/judging.md
      - guides/extending.md
  - Reference:
      - reference/estimators.md
      - reference/results.md
      - reference/plots.md
      - reference/models.md
      - reference/cli.md
      - reference/pipelines.md
      - reference/formats.md
  - Background:
      - method.md
      - benchmarks.md
      - architecture.md
      - upgrading.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

extra_css: [style.css]
hooks: [docs/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/hooks.py:Reference]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
