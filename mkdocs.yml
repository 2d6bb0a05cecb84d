site_name: plfeedback
site_description: Learn feedback policies for stochastic control, with honest error bars.
hooks: [scripts/manual/site_hooks.py]
watch: [README.md, CONTRIBUTING.md]
extra_css: [site.css]

theme:
  name: material
  font: false  # The site fetches nothing from elsewhere.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins]
          options:
            extensions: ["scripts/manual/site_hooks.py:Docstrings"]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            docstring_section_style: list

not_in_nav: /source/

nav:
  - Home: index.md
  - Tutorials:
      - A diffusion: tutorials/diffusion.md
      - A storage contract: tutorials/storage.md
      - A battery: tutorials/battery.md
      - Recorded demand: tutorials/inventory.md
  - How to:
      - how-to/network.md
      - how-to/trainer.md
      - how-to/sweep.md
      - how-to/machines.md
      - how-to/serving.md
      - how-to/notes.md
  - Theory: [method.md, training.md, gap.md, checks.md, studies.md]
  - Problems: [problems.md, constraints.md, memory.md, noise.md, stationary.md, stopping.md, populations.md, allocation.md, choices.md, families.md, gallery.md]
  - Energy: [storage.md, contracts.md, portfolios.md, spikes.md, curves.md, hedges.md, gas-backtest.md, battery.md, backtest.md, power-prices.md, calibration.md]
  - Reference: [cli.md, api.md, api-plugins.md, lightning.md, runs.md]
  - Measurements: [results.md, performance.md]
  - Development: [extending.md, architecture.md, contributing.md]
