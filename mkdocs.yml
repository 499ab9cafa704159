site_name: crnflow
strict: true
theme: readthedocs
nav:
  - index.md
  - Tutorials: [tutorials/model.md, tutorials/detectors.md, tutorials/network.md]
  - Learning: [gallery.md, teaching.md]
  - Models: [declaring.md, axes.md, reductions.md, solving.md, sweeps.md, events.md, gradients.md, structure.md, fitting.md, petab.md, calibration.md, sbml.md]
  - Traffic: [roads.md, estimation.md, faults.md, corridors.md, forecasting.md, networks.md, routes.md, own_model.md, formats.md]
  - Reference: [limits.md, performance.md, clusters.md, architecture.md, testing.md, api.md]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            heading_level: 3
            show_source: false
            show_root_toc_entry: false
            merge_init_into_class: true
