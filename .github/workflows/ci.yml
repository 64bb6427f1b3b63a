name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 75
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Fetch the public trials
        run: |
          sources=jaxge/datasets/sources.py
          base=$(python -c "import runpy; print(runpy.run_path('$sources')['BASE_URL'])")
          names=$(python -c "import runpy; print(*runpy.run_path('$sources')['SOURCES'])")
          for name in $names besag.met damesa.maize; do
            curl -fsS --create-dirs -o "$RUNNER_TEMP/trials/agridat/$name.txt" "$base$name.txt"
          done
      - run: JAXGE_DATA="$RUNNER_TEMP/trials" .ci/run
