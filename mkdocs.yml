# ./run mkdocs build --strict writes site/, which opens from disk and loads nothing from the network.
site_name: shapeopt
site_description: PDE-constrained shape optimisation on Firedrake
use_directory_urls: false
exclude_docs: /scripts/
hooks: [docs/scripts/mkdocs_hooks.py]
watch: [README.md, shapeopt]

theme:
  name: readthedocs
  highlightjs: false  # It would come from a CDN. Pygments colours the code instead.
  navigation_depth: 3
extra_css: [pygments.css, style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: "#" }

# The search plugin is left out, because it works only behind a web server.
plugins:
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # Read the source, so that Firedrake is never imported.
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: index.md
  - Getting started:
      - installing.md
      - tutorials/structure.md
      - tutorials/flow.md
      - tutorials/inverse.md
      - cases.md
      - troubleshooting.md
  - Describing a problem:
      - meshes.md
      - cad.md
      - periodic.md
      - states.md
      - costs.md
      - eigenvalues.md
      - peaks.md
      - constraints.md
      - topology.md
      - design-spaces.md
      - euler.md
      - linear-aerodynamics.md
  - Running:
      - Output and checkpoints: runs.md
      - Checks: checks.md
      - refinement.md
      - solvers.md
      - preconditioners.md
      - optimisers.md
      - clusters.md
  - Reference:
      - Arguments, results, command: reference.md
      - api.md
      - mesh-formats.md
      - method.md
      - performance.md
      - validation.md
      - contributing.md
