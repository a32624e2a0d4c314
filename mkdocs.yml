site_name: fracfem
theme: readthedocs
markdown_extensions: [tables, fenced_code]
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - tutorial.md
  - examples.md
  - model.md
  - case-files.md
  - species.md
  - meshes-and-tables.md
  - results.md
  - python.md
  - fitting.md
  - photobleaching.md
  - clusters.md
  - verification.md
  - performance.md
  - gallery.md
  - method.md
  - architecture.md
