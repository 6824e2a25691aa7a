site_name: saddlenet
site_description: Distributed optimization on real networks
strict: true
use_directory_urls: false # so that the links work without a server too

theme:
  name: readthedocs
  highlightjs: false # it would come from the internet
  navigation_depth: 2
extra_css: [theme/style.css]
hooks: [docs/theme/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, examples]

plugins:
  - search:
      separator: '[\s\-.]+' # so that `patience` finds `stop.patience`

markdown_extensions:
  - toc: {permalink: "#"}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# repository/ has the files outside docs/ that the pages link to. The hooks add them.
not_in_nav: /repository/
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - glossary.md
  - Problems and networks:
      - scenarios.md
      - costs.md
      - networks.md
      - timing.md
      - delay-files.md
      - grids.md
      - pypsa-pandapower.md
      - power-flow.md
  - Methods:
      - choosing.md
      - algorithms.md
      - baselines.md
      - papers.md
  - Running:
      - results.md
      - comparing.md
      - api.md
      - live.md
  - Several hosts:
      - deployment.md
      - federation.md
      - security.md
  - The project:
      - performance.md
      - limits.md
      - architecture.md
      - repository/CONTRIBUTING.md
