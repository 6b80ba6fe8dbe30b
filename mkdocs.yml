site_name: simstudy
site_description: Fast, resumable Monte Carlo simulation studies
strict: true
use_directory_urls: false
exclude_docs: site/
hooks: [docs/site/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false }
            filters: ["!^_"]
nav:
  - Overview: index.md
  - Start:
      - From your frame to an answer: tutorial.md
      - Studies in Python: python.md
      - Gallery: gallery.md
      - From SimDesign or rsimsum: from-r.md
  - Survey methods:
      - Study files: study-file.md
      - Data files: data-files.md
      - Populations: methods/populations.md
      - Designs: methods/designs.md
      - Mechanisms: methods/mechanisms.md
      - Imputation: methods/imputation.md
      - Weighting: methods/weighting.md
      - Targets: methods/targets.md
      - Variances: methods/variances.md
      - One real sample: estimate.md
      - Methods of your own: own-parts.md
  - Results:
      - Measures: measures.md
      - Reports, tables and figures: reports.md
      - Solving for a sample size: solve.md
      - Importing replicates: import.md
  - Running:
      - Running a study: running.md
      - Changes to a study: changes.md
      - Clusters: clusters.md
      - Systems: systems.md
      - The store: store.md
      - Performance: performance.md
  - Five papers:
      - How they are reproduced: papers.md
      - Platek and Gray (1978): papers/platek1978.md
      - Rancourt, Lee and Särndal (1994): papers/rancourt1994.md
      - Lee, Rancourt and Särndal (1994): papers/lee1994.md
      - Beaumont (1999): papers/beaumont1999.md
      - Beaumont (2000): papers/beaumont2000.md
  - Reference:
      - Python API: api.md
      - Architecture: architecture.md
