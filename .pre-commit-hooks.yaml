# A change to a library or a table can move any spec, so the whole folder is checked.
- id: thiele-check
  name: thiele check
  description: Run every expect line and compare every baseline.
  entry: thiele check
  args: ["."]
  language: python
  pass_filenames: false
  files: \.(contract|baseline|csv|txt|xml|xlsx?)$
