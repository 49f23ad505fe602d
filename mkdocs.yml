site_name: mmstats
site_description: Robust, quantile, multinomial, penalized and shape-constrained regression

# Built by Zensical, which reads this format.
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Formula functions, and parts of the docstrings, are put together on import.
            force_inspection: true
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Which model when: choosing.md
      - Which option: options.md
      - Coming from statsmodels: from-statsmodels.md
      - Coming from R and Stata: from-r-and-stata.md
      - Notebooks: notebooks/index.md
      - Glossary: glossary.md
  - Models:
      - L2E: models/l2e.md
      - M- and MM-estimators: models/rlm.md
      - Quantile: models/quantile.md
      - Composite quantile: models/composite.md
      - Quantiles by moments: models/mmqreg.md
      - Distributions: distributions.md
      - Least squares: models/ols.md
      - Logit and probit: models/logit.md
      - Counts: models/poisson.md
      - Generalized linear: models/glm.md
      - Tobit: models/tobit.md
      - Multinomial: models/multinomial.md
      - Ordered and conditional: models/ordered.md
      - Cox: models/cox.md
      - Accelerated failure time: models/aft.md
  - Fitting:
      - Formulas and data: formulas.md
      - Absorbed fixed effects: effects.md
      - Instruments: instruments.md
      - Errors, bootstrap and tests: inference.md
      - Wild tests, nlcom and uniform bands: tests.md
      - Marginal effects: margins.md
      - Penalties: penalties.md
      - Constraints: constraints.md
      - Shapes: shapes.md
      - Dask: dask.md
      - scikit-learn: scikit-learn.md
  - Output:
      - Tables: tables.md
      - Plots: plots.md
      - Saving: saving.md
  - Evidence:
      - Validation on real data: validation.md
      - Coverage: coverage.md
      - Performance: performance.md
      - Replications: replications.md
  - Reference:
      - Functions: reference/functions.md
      - Model classes: reference/models.md
      - Results: reference/results.md
      - Tables and summaries: reference/tables.md
      - Penalty objects: reference/penalties.md
      - Estimators for scikit-learn: reference/sklearn.md
      - Errors and warnings: reference/errors.md
      - Data sets: datasets.md
      - File format: format.md
      - Architecture: architecture.md
