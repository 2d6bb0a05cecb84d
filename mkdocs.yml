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
  - Which kind of problem?: start.md
  - Read a result: guides/results.md
  - Tutorials:
      - A diffusion: tutorials/diffusion.md
      - A storage contract: tutorials/storage.md
      - A battery: tutorials/battery.md
      - Recorded demand: tutorials/inventory.md
  - Guides to problems:
      - guides/constraints.md
      - guides/memory.md
      - guides/noise.md
      - guides/stationary.md
      - guides/stopping.md
      - guides/populations.md
      - guides/allocation.md
      - guides/choices.md
      - guides/families.md
  - Guides to energy:
      - guides/storage.md
      - guides/calibration.md
      - guides/hedges.md
      - guides/spikes.md
      - guides/portfolios.md
      - guides/gas-backtest.md
      - guides/battery.md
      - guides/battery-backtest.md
  - Guides to runs:
      - guides/network.md
      - guides/trainer.md
      - guides/sweep.md
      - guides/studies.md
      - guides/machines.md
      - guides/serving.md
      - guides/extending.md
  - Explanation:
      - explanation/method.md
      - explanation/training.md
      - explanation/gap.md
      - explanation/checks.md
      - explanation/fast-path.md
      - explanation/kinds.md
      - explanation/gas.md
      - explanation/batteries.md
      - explanation/architecture.md
  - Reference:
      - reference/problems.md
      - reference/combinations.md
      - reference/gallery.md
      - reference/notes.md
      - reference/cli.md
      - reference/lightning.md
      - reference/runs.md
      - reference/contracts.md
      - reference/curves.md
      - reference/power-prices.md
      - reference/api.md
      - reference/api-plugins.md
  - Measurements:
      - measurements/accuracy.md
      - measurements/kinds.md
      - measurements/gas.md
      - measurements/batteries.md
      - measurements/speed.md
  - Contributing: contributing.md
