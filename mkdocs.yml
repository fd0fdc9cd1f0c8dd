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
            # Each model's arguments are written into its docstring and from_formula on import.
            force_inspection: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
nav:
  - Worked jobs:
      - From claims to renewal: index.md
      - Motor bonus-malus: motor.md
      - A postcode factor: postcodes.md
      - Credibility for every term: terms.md
      - A fleet: fleet.md
      - Large losses: layers.md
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
      - Tariffs and renewals: tariffs.md
      - Command line: cli.md
      - Reading files: files.md
      - Kinds of file: formats.md
      - Policies and claims: claims.md
      - Trend and development: trend.md
      - Plots and the report: plots.md
      - Saving models: saving.md
      - Large portfolios: dask.md
      - Coming from statsmodels: from-statsmodels.md
      - Coming from R: from-r.md
  - Evidence:
      - Validation: validation.md
      - Performance: performance.md
      - Where we differ from the papers: papers.md
      - Limits: limits.md
  - API reference:
      - Functions and errors: api.md
      - Count models: api-counts.md
      - Severity and loss models: api-severity.md
      - Distribution-free models: api-classical.md
      - Results: api-results.md
  - Contributing: contributing.md
