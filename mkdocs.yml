site_name: spatialjax
site_description: Panels whose spatial or network dependence moves over time, in JAX
strict: true
# Links name their files, so that the site also works when it is opened from the disk.
use_directory_urls: false
watch: [README.md, notebooks]

nav:
  - Home:
      - index.md
      - Which model: choosing.md
      - Overview and limits: overview.md
      - citations.md
  - Tutorials:
      - notebooks/1-quick-start.md
      - notebooks/2-spatial-score.md
      - notebooks/3-distance-decay.md
      - notebooks/4-estimating-weights.md
      - notebooks/5-moving-networks.md
      - notebooks/6-correlations.md
      - notebooks/7-new-score-model.md
      - notebooks/8-gradients-and-nuts.md
      - notebooks/9-monte-carlo.md
      - notebooks/10-regional-panels.md
  - Tasks:
      - Prepare the data: data.md
      - Read and save files: files.md
      - Estimate a model: estimation.md
      - Forecast, test and compare: after-a-fit.md
      - Make tables: tables.md
      - Draw figures and maps: figures.md
      - Run a Monte Carlo study: monte-carlo.md
      - Use the command line: command-line.md
      - Use a GPU: gpu.md
      - When a fit fails: troubleshooting.md
  - Models:
      - spatial-score.md
      - panels.md
      - further-spatial-models.md
      - distance-decay.md
      - bayesian-weights.md
      - dynamic-network.md
      - correlations.md
      - score-model.md
      - Algorithms:
          - bayesian-sampler.md
          - filters.md
  - Evidence:
      - replication.md
      - panel-results.md
      - performance.md
  - Reference:
      - reference/index.md
      - reference/data.md
      - reference/results.md
      - reference/spatial.md
      - reference/score.md
      - reference/bayes.md
      - reference/networks.md
      - reference/correlations.md
      - reference/monte-carlo.md
      - reference/warnings.md
  - Development: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/graph-outline
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.follow]

extra:
  generator: false
  polyfills: [search/from_disk.js]
extra_css: [assets/site.css]

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks:
  - tools/site/pages.py
  - tools/site/mathematics.py
  - tools/site/search.py

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site/docstrings.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            group_by_category: false
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
