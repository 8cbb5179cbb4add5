site_name: Steadycast
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/generate.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [tables.css]

theme:
  name: material
  font: false  # the default fonts come from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - tutorial.md
  - How to:
      - how-to/demo.md
      - how-to/deploy.md
      - how-to/cdn.md
      - how-to/signed-urls.md
      - how-to/live.md
      - how-to/drm.md
      - how-to/devices.md
      - how-to/sizing.md
      - how-to/operate.md
      - how-to/monitor.md
      - how-to/low-rung.md
      - how-to/profile.md
      - how-to/warm.md
      - how-to/compare.md
      - how-to/replay.md
      - how-to/live-replay.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/http.md
      - reference/streams.md
      - reference/hls.md
      - reference/players.md
      - reference/limits.md
      - reference/metrics.md
      - reference/admin-api.md
      - reference/logs.md
      - reference/quality-table.md
      - reference/replay.md
  - Explanation:
      - explanation/controller.md
      - explanation/steering.md
      - explanation/quality.md
      - explanation/paper.md
      - explanation/results.md
      - explanation/performance.md
      - architecture.md
