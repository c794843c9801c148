# pip install -e ".[docs]", and then: mkdocs build --strict, or mkdocs serve
site_name: jaxflight
site_description: A differentiable simulator of a point mass in atmospheric flight, on JAX
use_directory_urls: false
exclude_docs: /_site/
not_in_nav: /source/
watch: [README.md, jaxflight]
hooks: [docs/_site/hooks.py]
extra_css: [style.css]
extra: {generator: false}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # They would come from another host.
  icon: {logo: material/rocket-launch-outline}
  features: [navigation.sections, navigation.indexes, navigation.footer, content.code.copy, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
      toggle: {icon: material/weather-night, name: Switch to the dark theme}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
      toggle: {icon: material/weather-sunny, name: Switch to the light theme}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as GitHub does

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/docstrings.py]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            heading_level: 3
            line_length: 88
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/rocket.md
      - tutorials/entry.md
      - tutorials/jax.md
      - tutorials/optimum.md
      - tutorials/fit.md
      - tutorials/learning.md
      - tutorials/robust.md
  - Guides:
      - scenarios.md
      - files.md
      - command-line.md
      - python.md
      - plots.md
      - campaigns.md
      - requirements.md
      - uncertainty.md
      - optimization.md
      - optima-under-chance.md
      - sweeps.md
      - fitting.md
      - logs.md
      - corridors.md
      - guidance.md
      - missions.md
      - chance.md
      - models.md
      - components.md
      - platforms.md
      - sharp-bits.md
  - Reference:
      - keys.md
      - API reference:
          - api/index.md
          - api/scenarios.md
          - api/flights.md
          - api/physics.md
          - api/campaigns.md
          - api/optimization.md
          - api/output.md
          - api/readers.md
          - api/frames.md
      - conventions.md
      - equations.md
      - planets.md
      - validation.md
      - performance.md
      - changelog.md
  - Contributors:
      - contributing.md
      - architecture.md
      - native.md
