title: Spatial modulation in pinching-antenna systems
author: the pass_sm maintainers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", _build, build, dist, docs, tests, benchmarks, pass_sm, "*.egg-info", README.md, CHANGELOG.md, "**.ipynb_checkpoints"]

execute:
  execute_notebooks: cache
  timeout: 900
  stderr_output: warn # with -W, a warning in a notebook fails the build

parse:
  myst_enable_extensions: [dollarmath]

launch_buttons:
  binderhub_url: ""
  colab_url: ""

sphinx:
  recursive_update: true
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.autosummary
    - sphinx.ext.napoleon
    - sphinx.ext.viewcode
    - sphinx-mathjax-offline
  local_extensions:
    pass_sm_book: book/_ext
    pass_sm_notebooks: book/_ext
    pass_sm_numbers: book/_ext
  config:
    nb_ipywidgets_js: {}
    nb_render_markdown_format: myst
    myst_heading_anchors: 3
    myst_heading_slug_func: pass_sm_numbers.format_heading_anchor
    nb_execution_show_tb: true
    nb_merge_streams: true
    html_context: {default_mode: auto}
    html_theme_options: {navbar_persistent: []}
    autodoc_typehints: none
    autodoc_member_order: bysource
    autosummary_generate: false # the table alone, with no page for each name
    default_role: py:obj
    nitpick_ignore_regex: [["py:obj", ".*"]] # a backticked argument name is no link
