site_name: sb3-youla
use_directory_urls: false # so that it also opens from a folder
strict: true
exclude_docs: "*.py"
hooks: [docs/generate.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme: {name: readthedocs, highlightjs: false} # so that nothing is fetched
extra_css: [site.css]
markdown_extensions: [pymdownx.highlight: {noclasses: true}, pymdownx.superfences, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs]
          options:
            docstring_style: sphinx
            docstring_options: {warn_unknown_params: false, warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            preload_modules: [youla_envs]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - How to:
      - Start from your env or FMU: improve.md
      - Start from your log: identify.md
      - Start from your equations: loops.md
      - Add feedforward: feedforward.md
      - Fit your equations to a log: logs.md
      - Train: training.md
      - Check the response: response.md
      - Check the margins: margins.md
      - Attack it: robustness.md
      - Deploy: deployment.md
      - Leave your controller where it is: setpoint.md
      - Switch on at the machine: switching.md
      - Run a sweep: experiments.md
      - Change the code: contributing.md
  - Explanation:
      - The idea: idea.md
      - What is guaranteed: guarantees.md
      - The network: ren.md
      - Results: results.md
      - Speed: performance.md
  - Reference:
      - sb3_youla: reference/sb3_youla.md
      - youla_envs: reference/youla_envs.md
      - The command line: reference/commands.md
      - Envs and their options: tasks.md
      - Built-in envs: [] # filled by docs/generate.py
