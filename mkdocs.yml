site_name: edges-archive
site_description: A queryable archive and analysis pipeline for the EDGES experiment
strict: true
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
markdown_extensions:
  - toc:
      permalink: true
nav:
  - Start here: index.md
  - Guide:
      - Tutorial: tutorial.md
      - Ingesting files: ingest.md
      - Correcting files: corrections.md
      - Asking in SQL: cookbook.md
      - How queries work: sql.md
      - Running recipes: recipes.md
      - Flags and calibrations by date: seasons.md
      - Working in Python: python.md
      - Looking in a browser: serve.md
      - Reports and figures: reports.md
      - Varying a run: scrutiny.md
      - Testing the dip: testing-the-dip.md
      - Exporting: export.md
      - Releases: releases.md
      - Keeping an archive safe: reliability.md
      - Upgrading: upgrading.md
  - Methods:
      - Stages and conventions: conventions.md
      - Calibration: calibration.md
      - Recalibrating B18: recalibration.md
      - EDGES-3: edges3.md
      - Flagging: flagging.md
      - Averaging: averaging.md
      - The beam: beam.md
      - Fitting: fitting.md
      - Validation: validation.md
  - Reference:
      - Commands: commands.md
      - Recipes and steps: steps.md
      - Views and columns: schema.md
      - Python: api.md
      - Input formats: formats.md
  - Internals:
      - Architecture: architecture.md
      - On-disk format: on-disk-format.md
      - ACQ files: acq.md
      - Performance: performance.md
