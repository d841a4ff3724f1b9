# A change to a library or a table can move any spec, so the whole folder is checked. A table's file may have any
# name, and deleting one breaks a spec too, so the hook runs on every commit.
- id: thiele-check
  name: thiele check
  description: Run every expect line and compare every baseline.
  entry: thiele check
  args: ["."]
  language: python
  pass_filenames: false
  always_run: true
