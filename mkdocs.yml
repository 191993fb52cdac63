site_name: aphynity_jax
site_description: Grey-box modelling in JAX
site_dir: build/site
exclude_docs: |
  /site/*.py
  __pycache__/
extra_css: [site/wide.css]
hooks: [docs/site/hooks.py]
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, src]
validation:
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      accent: blue
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      accent: blue

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/site/hooks.py:Examples]
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - A first fit: first-fit.md
      - A hybrid model: hybrid-model.md
      - Control through a forecast: control.md
      - Comparing models: comparing-models.md
      - A rolling forecast: rolling-forecast.md
  - How-to guides:
      - Write your own model: your-own-model.md
      - Describe an experiment: describing-an-experiment.md
      - Read data files: data-files.md
      - Doses and populations: doses-and-populations.md
      - Disturbed systems: disturbed-systems.md
      - Fields and PDEs: fields.md
      - PEtab and SBML: petab.md
      - Use a result: using-a-result.md
      - Find the missing law: missing-law.md
      - Sweep, and use more devices: sweeps-and-devices.md
  - Explanation:
      - The method: method.md
      - Trusting parameters: trusting-parameters.md
      - Limits: limits.md
  - Measurements:
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Public data sets: examples.md
      - The paper's systems: experiments.md
      - The paper's tables: results.md
      - The paper's own training: paper-preset.md
      - The paper's claims: claims.md
  - Reference:
      - API: api.md
      - Commands: commands.md
      - The run folder: run-format.md
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Changelog: changelog.md
