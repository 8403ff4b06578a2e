name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    # .ci/run installs Debian's Chromium. Ubuntu has that browser only as a snap.
    container: python:3.12-bookworm
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
      - name: Build the site
        run: .venv/bin/python tutorials/source/website.py build/site
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: build/site
          include-hidden-files: true # .nojekyll
