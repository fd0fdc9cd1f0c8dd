site_name: credmodels
site_description: Insurance credibility and experience rating for Python
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
nav:
  - Tutorial: index.md
  - Choosing a model: choosing.md
  - Models:
      - Claim counts: counts.md
      - GLMM credibility: glmm.md
      - Several levels: levels.md
      - Loss cost and experience rating: experience.md
      - Bühlmann-Straub and its family: classical.md
      - Claim severity: severity.md
      - Bonus-malus: bonus-malus.md
  - Using them:
      - Fitting and results: results.md
      - Judging a fit: judging.md
      - Command line: cli.md
      - Reading files: files.md
      - Plots and the report: plots.md
      - Saving models: saving.md
      - Coming from R: from-r.md
  - Evidence:
      - Validation: validation.md
      - Performance: performance.md
      - Where we differ from the papers: papers.md
      - Limits: limits.md
  - API reference: api.md
  - Contributing: contributing.md
